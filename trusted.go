package siptrust

import (
	"errors"
	"fmt"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// ErrUntrustedAuthzServer reports an authorization server that is not on the
// client's list.
var ErrUntrustedAuthzServer = errors.New("siptrust: authorization server is not trusted")

// TrustedServers are the authorization servers that a client may go to for a
// token (RFC 8898, Section 2.1.1). The zero value trusts nobody.
type TrustedServers struct {
	urls map[string]string // from the form that is compared to the caller's spelling
}

// NewTrustedServers returns a list of https URLs.
//
// URLs are compared whole, after folding the case of the scheme and host,
// dropping port 443 and reading an empty path as "/". A URL is never a prefix
// for others, since one host often serves many tenants.
func NewTrustedServers(urls ...string) (TrustedServers, error) {
	t := TrustedServers{make(map[string]string, len(urls))}
	for _, server := range urls {
		server = syntax.TrimPadding(server)
		key, err := syntax.CanonicalURL(server)
		if err != nil {
			return TrustedServers{}, fmt.Errorf("%w: trusted server: %w", ErrConfig, err)
		}
		t.urls[key] = server
	}
	return t, nil
}

// Check returns [ErrUntrustedAuthzServer] unless authzServer is on the list.
func (t TrustedServers) Check(authzServer string) error {
	_, err := t.find(authzServer)
	return err
}

// find returns the server as the caller spelled it.
func (t TrustedServers) find(authzServer string) (string, error) {
	key, err := syntax.CanonicalURL(authzServer)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrUntrustedAuthzServer, err)
	}
	server, ok := t.urls[key]
	if !ok {
		return "", fmt.Errorf("%w: %s is not among the %d given to NewTrustedServers", ErrUntrustedAuthzServer, fault.Quote(authzServer), len(t.urls))
	}
	return server, nil
}
