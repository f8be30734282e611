// Package dialog decides which connection and which domain each dialog has, when a dialog
// moves to another connection, and when it ends.
//
// Only a response makes or moves a dialog, because a request could come from anyone. One ends by a
// response too, or by its expiry, by a BYE of ours that gets no answer, or by its peer's BYE on a
// clear flow.
//
// The package is pure: it has no socket, goroutine or timer, and knows a connection only by its name.
package dialog

import (
	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

// A Binding is the way that a dialog's requests take from us.
type Binding struct {
	// Flow is the connection. It is zero if there is none to keep, as on a
	// clear transport.
	Flow      route.Flow
	Transport siptrust.Transport

	// Domain is what the peer proved when the dialog began. It is empty for an
	// anonymous peer, and on a clear transport.
	Domain string

	// ClaimedDomain is the From domain of a caller who had no certificate. After a
	// cut, a server that proves it will do.
	ClaimedDomain string

	// FromCaller says that the dialog's first request came straight from its sender,
	// through no proxy. It is false for a dialog that we began.
	FromCaller bool

	// Bypass says that the peer is a proxy which did not record-route. It wants no
	// later request (RFC 3261, Section 12.2.1.1).
	Bypass bool
}

// A Step is one way to send a request.
type Step uint8

// The steps.
const (
	ByConnection Step = iota // down the binding's connection
	ByHop                    // to the targets of the request's next hop
	ByAwakeHop               // to those of them that are not resting
)

// Steps returns the ways to try for a request within the dialog, in order.
// responsive says that the connection is open, and that its peer still answers.
func (b Binding) Steps(hop route.Hop, responsive bool) []Step {
	switch {
	case !responsive:
		return []Step{ByHop, ByConnection}
	case b.Bypass && !route.IsAddress(hop.Host):
		// A Contact that is an IP address may be behind a NAT, which only the proxy can cross.
		return []Step{ByAwakeHop, ByConnection, ByHop}
	}
	return []Step{ByConnection, ByHop}
}

// Domains returns what a new connection for the dialog may prove, best first.
func (b Binding) Domains(hop route.Hop) []string {
	if b.Bypass {
		return route.Domains(hop.Domain, b.Domain)
	}
	return route.Domains(b.Domain, hop.Domain, b.ClaimedDomain)
}

// ProvedDomain returns the domain by which to know a peer: the first of the likely
// ones that it has proved, or else one of its own. It is empty for an anonymous peer.
func ProvedDomain(peer siptrust.Peer, likely ...string) string {
	for _, domain := range likely {
		if domain != "" && peer.Is(domain) {
			return domain
		}
	}
	for _, identity := range peer.Identities {
		if !route.IsWildcard(identity.Domain) {
			return identity.Domain
		}
	}
	if len(peer.Identities) == 0 {
		return ""
	}
	return peer.Identities[0].Domain
}
