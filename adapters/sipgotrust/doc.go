// Package sipgotrust runs siptrust inside sipgo and diago. An [Agent] owns a
// sipgo user agent, and makes every TLS and WSS connection of it:
//
//	agent, err := sipgotrust.New(sipgotrust.Config{Policy: policy, TLS: own, Allow: allowed})
//	server, err := sipgo.NewServer(agent.UA())
//	go server.ServeTLS(agent.Listener(listener))
//	client, err := agent.NewClient()
//
// Plain sipgo and diago code, with their dialog helpers, runs on that client.
// [Agent.Peer] says who sent a request, and [Agent.Flow] leads back to it.
// [Protect] and [Do] are the two ends of a Bearer challenge.
//
// # Where a request goes
//
// A request is verified for the domain of its next hop: the top Route's, or else
// the Request-URI's. SetDestination moves the dial, and never the domain. One that
// names sips:, TLS or WSS never leaves in the clear. Within a dialog it takes the
// dialog's connection; if that is gone, a new one may prove the dialog's first domain.
//
// Connections are shared by address, for the domains that the peer proved. A failed
// dial, a refusal by either side, a 503 or silence leads to the next target (RFC
// 3263, Section 4.3), but never from TLS to a clear transport. The last target gets
// the transaction's full time, and one that failed goes last for 30 seconds.
//
// # Limits
//
// An Agent keeps 10,000 connections that it dialled, and closes an idle one to make
// room. It remembers at least the 100,000 dialogs and the 10,000 failed targets that
// were used last. Each listener has at most 16,384 handshakes under way.
//
// # Compatibility
//
// A program that is written against this package keeps working with every later
// release. Structs may gain fields, so name the fields in your literals.
package sipgotrust
