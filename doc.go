// Package siptrust gives a SIP stack's [crypto/tls.Config] a hook that checks certificates by
// SIP's rules (RFC 5922). Go checks names by the web's rules, so it refuses a correct SIP
// certificate and accepts some wrong ones.
//
//	policy := siptrust.Policy{Roots: roots} // nil Roots means the system's
//	config := &tls.Config{
//		ServerName:         "carrier.example",
//		InsecureSkipVerify: true, // turns off the web's rules; the hook verifies the chain in their place
//		VerifyConnection:   policy.VerifyServer("sips:carrier.example"),
//	}
//
// The package also decides whether a Bearer token will do (RFC 8898), and how a call crosses
// between IPv4 and IPv6 (RFC 6157). It is not a SIP stack. It opens no socket or file, and starts
// no goroutine.
//
// # TLS
//
// Choose the call by the config that your stack has:
//
//   - One for each destination: [Policy.VerifyServer], or [Policy.ClientConfig] to set all three fields.
//   - One for all destinations: [Policy.VerifyServerName].
//   - One to listen with: [Policy.ServerConfig], or the bare hook [Policy.VerifyClient].
//   - One to listen and to dial with: see docs/stacks.md, or the example "OneConfig".
//
// docs/stacks.md lists the traps that a stack can fall into. Package
// [github.com/siptrust/siptrust/siptrusttest] makes certificates for your tests. With sipgo or
// diago, [github.com/siptrust/siptrust/adapters/sipgotrust] makes these calls for you.
//
// Once a handshake is complete, [Policy.AuthenticateClient] and
// [Policy.AuthenticateServer] say who the [Peer] is. The URI that a client set
// out to reach is called its AUS; [Domain] lists the forms that it may take.
//
// To trust another CA for each peer, use [Policy.WithDomains]. To trust a box by its
// self-signed certificate, use [Policy.WithPins]. To check revocation
// by files, set [Policy.CRLs] from [ParseCRLs]. To fetch the CRLs that certificates
// name, use package [github.com/siptrust/siptrust/crlfetch].
//
// # Bearer tokens
//
// A registrar or a proxy passes each request to a [Guard], with a validator from
// package [github.com/siptrust/siptrust/accesstoken]. A client answers a 401 or a
// 407 with a [ChallengeChooser] and [Credentials].
//
// # IPv4 and IPv6
//
// A [Locator] finds a URI's servers, in order. A [Relay] writes a proxy's
// Record-Route; [UACRouteSet], [UASRouteSet] and [DropOwnRoutes] read it.
// [Streams] and [CheckAnswer] deal with the address types in SDP.
//
// # Limits
//
// A URI, a URL or a header value may be 64 KiB. The header values of one call,
// an SDP body or a chain may be 256 KiB, and a chain may have 32 certificates.
// More is [ErrTooLarge], as is a chain that would take long to judge: see
// docs/guarantees.md.
//
// # Compatibility
//
// A program that is written against this package, accesstoken, crlfetch, siptrusttest,
// sipgotrust and sipdns keeps working with every later release. Structs may gain fields, so name
// the fields in your literals. A wrong verdict may be corrected, and the text of
// errors may change.
package siptrust
