// A module of its own, so that the agents are loaded only where a proxy applies.
import type { Agent, AgentOptions } from "node:http";
import { isIP } from "node:net";
import { unescape as percentDecode } from "node:querystring";
import type { ConnectionOptions } from "node:tls";
import { HttpProxyAgent } from "http-proxy-agent";
import { HttpsProxyAgent } from "https-proxy-agent";

/** For an https target it opens tunnels; for an http one it hands the proxy each request. */
export function createProxyAgent(proxy: URL, target: URL, options: AgentOptions & ConnectionOptions): Agent {
  // The agents print their URL when DEBUG is set, so the password goes separately.
  const login = Buffer.from(percentDecode(`${proxy.username}:${proxy.password}`)).toString("base64");
  const headers = proxy.username || proxy.password ? { "Proxy-Authorization": `Basic ${login}` } : {};
  if (target.protocol === "https:") return new HttpsProxyAgent(proxy.origin, { ...options, headers });
  const hasName = !isIP(proxy.hostname.replace(/^\[|\]$/g, ""));
  return new HttpProxyAgent(proxy.origin, { ...options, headers, ...(hasName && { servername: proxy.hostname }) });
}
