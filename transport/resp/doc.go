// Package resp encodes and decodes RESP2 and RESP3, the protocol of Redis: commands
// and replies, for servers and for clients.
package resp
