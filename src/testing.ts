// TypeScript 6 and later load no @types package by themselves.
/// <reference types="node" preserve="true" />
export { type DatabaseCapability, type DatabaseTarget, databaseConformance } from "./testing/database.js";
export type { Check, ConformanceReport, ConformanceSuite, UnsupportedCheck } from "./testing/suite.js";
export { transportConformance } from "./testing/transport.js";
export type { TransportCapability, TransportTarget } from "./testing/transport-target.js";
