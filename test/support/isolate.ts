// Runs before each test file, so that code in the test's own process never sees the developer's keys or settings.
import { afterAll, inject } from "vitest";
import { replaceProcessEnv } from "./index.js";
import { Sandbox } from "./sandbox.mjs";

const box = await Sandbox.create({ bin: inject("bin") });
const { env } = await box.user("nobody", { key: false });
replaceProcessEnv({ ...env, AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: "true" });
afterAll(() => box.close());
