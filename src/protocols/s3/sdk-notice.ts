import { state } from "@aws-sdk/core/client";

/** Any client of the SDK would print a notice about Node 20, and the library must not print or change process.env. */
export function muteSdkNotice(): void {
  state.warningEmitted = true;
}
