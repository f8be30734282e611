// Package accesstoken validates OAuth access tokens for a [siptrust.Guard].
//
// [NewJWTValidator] takes the signed and then encrypted JWTs that RFC 8898
// requires. [NewIntrospector] asks the authorization server about a reference
// token (RFC 7662). [Discover] finds the URLs that they need.
//
// A token that is no good gives [siptrust.ErrInvalidToken]. A server that is
// down, slow or talking nonsense gives [siptrust.ErrValidatorUnavailable], and
// never a verdict. No error repeats a token.
//
// Every request is https, on the caller's [net/http.Client], follows no
// redirect, reads at most 512 KiB, and by default takes at most five seconds.
// A Retry-After on a 429 or 503 is honoured for up to a minute.
// No URL or key is ever taken from a token. A token may be up to 64 KiB.
package accesstoken
