// Package http tests the JSON API on real processes. Every reply that a test gets is
// checked against the OpenAPI document that its node serves.
package http
