// Package interop holds siptrust's tests against real peers, and its benchmarks
// against other libraries. It is a module of its own so that none of them
// becomes a dependency of the library. See docs/interop.md and docs/performance.md.
package interop
