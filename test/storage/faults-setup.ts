import { push, sharing } from "../support/in-process.js";
import { sandbox } from "../support/index.js";

export const box = await sandbox();
export const { proxy } = box;
export const owner = await box.user("owner");
export const source = await owner.init();
export const [first, second] = [await source.commit(), await source.commit()];
export const COMMIT = { method: "PUT", path: /\/manifest$/ };

export async function vault(options) {
  const [repo, store] = [await sharing(source, owner), await box.store("s3", options)];
  await push(repo, store, { main: first });
  return { repo, store, inBucket: (rule) => proxy.rule({ ...rule, when: ({ bucket }) => bucket === store.bucket }) };
}
