// Package netns runs sipgotrust on networks that drop packets. It has only tests,
// which make Linux network namespaces with no route out: see docs/interop.md.
package netns
