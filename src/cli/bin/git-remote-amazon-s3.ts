import { runRemoteHelper } from "../helper/main.js";

void runRemoteHelper();
