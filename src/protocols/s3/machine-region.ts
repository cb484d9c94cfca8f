import { NODE_REGION_CONFIG_OPTIONS } from "@smithy/core/config";

/** An EC2 machine knows its region, which matters where us-east-1 is out of reach or in another partition. */
export async function machineRegion(): Promise<string | undefined> {
  const { default: ask } = NODE_REGION_CONFIG_OPTIONS;
  return Promise.resolve(typeof ask === "function" ? ask() : ask).catch(() => undefined);
}
