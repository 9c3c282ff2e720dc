// Package api compares the exported Go API with that of each release. `make upgrade`
// runs it. It is a module of its own, which keeps apidiff out of the product's go.mod.
package api
