// Package sipgotrust runs siptrust inside sipgo and diago. An [Agent] owns a sipgo user agent, and
// makes every TLS and WSS connection of it:
//
//	agent, err := sipgotrust.New(sipgotrust.Config{Policy: policy, TLS: own, Allow: allowed})
//	server, err := sipgo.NewServer(agent.UA())
//	go server.ServeTLS(agent.Listener(listener))
//	client, err := agent.NewClient()
//
// Plain sipgo and diago code runs on that client, with their dialog helpers. [Agent.Peer] says who
// has sent a request, and [Agent.Flow] leads back to that sender. For Bearer tokens, a server uses
// [Protect] and a client [WithBearer].
//
// # Where a request goes
//
// A request is verified for the domain of its next hop. That is the top Route's domain, or else the
// Request-URI's. SetDestination moves the dial, and never the domain. A request that names sips:,
// TLS or WSS never leaves in the clear, and only the peer that was asked can answer it.
//
// Within a dialog, a request takes the dialog's connection. If that is gone or unresponsive, the
// request goes to its next hop, which may prove the domain that the dialog began with.
//
// A failed dial, a refusal by either side, a 503 or silence leads to the next server (RFC 3263,
// Section 4.3). A server that has failed is tried last for a while. docs/sipgo.md and
// docs/networks.md have the whole rules.
//
// # Limits
//
// An Agent's connections and tables are bounded. docs/sipgo-limits.md has the numbers, and what an
// Agent does not do.
//
// # Compatibility
//
// A program that is written against this package keeps working with every later release. Structs
// may gain fields, so name the fields in your literals.
package sipgotrust
