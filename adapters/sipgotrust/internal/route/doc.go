// Package route decides where a request goes: its next hop, the transports that it
// may take, the order of that hop's targets, and which of them are resting.
//
// It is pure: it has no socket, goroutine or timer. The time comes in as an
// argument, and so does the resolver. It reads SIP messages and never changes one.
package route
