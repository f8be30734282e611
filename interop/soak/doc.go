// Package soak runs a registrar and proxy on sipgotrust under faults, on loopback.
// It has only a test: see docs/interop.md.
package soak
