// Package siptrust makes the trust decisions of a SIP stack: which domain a TLS
// peer is (RFC 5922), whether a Bearer token will do (RFC 8898), and how a call
// crosses between IPv4 and IPv6 (RFC 6157). It is not a SIP stack. It opens no
// socket or file, and starts no goroutine. With sipgo or diago, start from
// [github.com/siptrust/siptrust/adapters/sipgotrust].
//
// # TLS
//
// Go checks names by the web's rules, so it refuses a correct SIP certificate
// and accepts some wrong ones. A [Policy] builds configs that check by SIP's:
//
//	policy := siptrust.Policy{Roots: roots, Cache: siptrust.NewChainCache(1000)}
//	own := &tls.Config{Certificates: []tls.Certificate{cert}}
//
//	// A client names the URI that it wants, and may dial any address.
//	config, err := policy.ClientConfig("sips:example.com", own)
//	conn, err := tls.Dial("tcp", "192.0.2.1:5061", config)
//
//	// A server names the domains that may connect.
//	allowed, err := siptrust.AllowDomains("example.net")
//	config, err := policy.ServerConfig(allowed, own)
//	listener, err := tls.Listen("tcp", ":5061", config)
//
// Once a handshake is complete, [Policy.AuthenticateClient] and
// [Policy.AuthenticateServer] say who the [Peer] is. The URI that a client set
// out to reach is called its AUS; [Domain] lists the forms that it may take.
//
// To trust another CA for each peer, use [Policy.WithDomains]. To check revocation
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
// A program that is written against this package, accesstoken, crlfetch, sipgotrust
// and sipdns keeps working with every later release. Structs may gain fields, so name
// the fields in your literals. A wrong verdict may be corrected, and the text of
// errors may change.
package siptrust
