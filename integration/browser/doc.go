// Package browser tests the console in headless Chromium. It is a module of its own,
// so that tidelog does not depend on a browser driver. Run it with `make browser`.
package browser
