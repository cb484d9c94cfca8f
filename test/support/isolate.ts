// Runs before each test file, so that code in the test's own process never sees the developer's keys or settings.
import { afterAll, inject } from "vitest";
import { replaceProcessEnv } from "./index.js";
import { Sandbox } from "./sandbox.mjs";

const box = await Sandbox.create({ bin: inject("bin") });
const nobody = await box.user("nobody", { key: false });
replaceProcessEnv({ ...nobody.env, AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: "true" });
afterAll(() => box.close());

const { PACKHORSE_TEST_PATH } = process.env;
if (PACKHORSE_TEST_PATH && (await nobody.output("sh", ["-c", "command -v git"])) !== `${PACKHORSE_TEST_PATH}/git`) {
  throw new Error(`This run is meant for the git in ${PACKHORSE_TEST_PATH}, but would use another`);
}
