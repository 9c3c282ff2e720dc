// Package release tests what users install: the archives that `make dist` builds,
// and the module as git serves it. Its tests need the build tag release.
package release
