// For `node --require`: distant.test has an IPv4 address whose handshake takes a second, and after it an IPv6 address
// at which nothing listens. Both are loopback.
const dns = require("node:dns");
const net = require("node:net");

const { lookup } = dns;
dns.lookup = (host, options, callback) => {
  if (host !== "distant.test") return lookup(host, options, callback);
  const addresses = [
    { address: "127.0.0.1", family: 4 },
    { address: "::1", family: 6 },
  ];
  process.nextTick(callback, null, addresses);
};

const probe = net.createServer().listen(0, "127.0.0.1", () => {
  const tcp = Object.getPrototypeOf(probe._handle);
  const { connect } = tcp;
  tcp.connect = function (request, ...address) {
    // Node takes `oncomplete` away when it gives an address up.
    setTimeout(() => request.oncomplete && connect.call(this, request, ...address), 1000);
    return 0;
  };
  probe.close();
});
