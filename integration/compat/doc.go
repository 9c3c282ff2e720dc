// Package compat tests tidelog with other people's Redis clients. Its tests have
// the build tag compat, and need Debian's redis-tools and python3-redis, Node.js
// 20 or later, and `npm ci` run in testdata/node.
package compat
