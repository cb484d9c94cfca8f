// TypeScript 6 and later load no @types package by themselves.
/// <reference types="node" preserve="true" />
export { databaseConformance } from "./testing/database.js";
export type { DatabaseCapability, DatabaseFault, DatabaseTarget } from "./testing/database-target.js";
export type {
  Check,
  ConformanceKit,
  ConformanceReport,
  ConformanceSuite,
  UncheckedRule,
  UnsupportedCheck,
} from "./testing/suite.js";
export { transportConformance } from "./testing/transport.js";
export type { TransportCapability, TransportTarget } from "./testing/transport-target.js";
