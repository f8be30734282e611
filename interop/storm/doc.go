// Package storm measures a registrar that has many phones, on loopback: how it
// comes through a restart, and what an idle phone costs it. It has only tests and
// benchmarks: see docs/performance.md.
package storm
