// A module of its own, so that keys in the environment need not load the SDK's chain of providers.
export { defaultProvider } from "@aws-sdk/credential-provider-node";
