// A module of its own, so that the agents are loaded only where a proxy applies.
import type { Agent, AgentOptions } from "node:http";
import { isIP } from "node:net";
import type { ConnectionOptions } from "node:tls";
import { HttpProxyAgent } from "http-proxy-agent";
import { HttpsProxyAgent } from "https-proxy-agent";

/** For an https target it opens tunnels; for an http one it hands the proxy each request. */
export function createProxyAgent(proxy: URL, target: URL, options: AgentOptions & ConnectionOptions): Agent {
  if (target.protocol === "https:") return new HttpsProxyAgent(proxy, options);
  const hasName = !isIP(proxy.hostname.replace(/^\[|\]$/g, ""));
  return new HttpProxyAgent(proxy, { ...options, ...(hasName && { servername: proxy.hostname }) });
}
