// What test/fixtures/vault-1-lfs holds.
import { join } from "node:path";
import { ROOT } from "../../scripts/root.mjs";

export const FROZEN_LFS = join(ROOT, "test/fixtures/vault-1-lfs");
export const TEST_KEY = join(ROOT, "test/fixtures/test-key.asc");

export const AT_HEAD = {
  "a.bin": "a, new\n",
  "b.bin": "b\n",
  "dir/c d.bin": "c\n",
  "e.bin": "e\n",
  "f.bin": "ahead of its commit\n",
  "empty.bin": "",
};
export const TWO_COMMITS_BACK = { "a.bin": "a, old\n" };
export const AT_DISPLACED_HEAD = { "gone.bin": "displaced\n" };
export const DISPLACED_HEAD = "1db3ba46220fc8ff7cb10b7f56a5e6905102b52c";
