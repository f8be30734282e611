package siptrust

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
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
		server = trimPadding(server)
		key, err := canonicalServer(server)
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
	key, err := canonicalServer(authzServer)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrUntrustedAuthzServer, err)
	}
	server, ok := t.urls[key]
	if !ok {
		return "", fmt.Errorf("%w: %s is not among the %d given to NewTrustedServers", ErrUntrustedAuthzServer, fault.Quote(authzServer), len(t.urls))
	}
	return server, nil
}

// RFC 3986, without the "#" of a fragment. URL parsers disagree on the rest.
var urlChars = charsOf(letters + digits + "-._~:/?[]@!$&'()*+,;=%")

func canonicalServer(server string) (string, error) {
	if len(server) > fault.MaxValueSize {
		return "", fault.TooLarge("a URL", len(server), fault.MaxValueSize)
	}
	u, err := url.Parse(server)
	var problem string
	switch n := urlChars.span(server); {
	case server == "":
		return "", errors.New("the URL is empty")
	case n < len(server):
		problem = fmt.Sprintf("cannot contain %q", server[n:n+1])
	case err != nil || u.Scheme != "https" || u.Hostname() == "":
		problem = "is not an https URL"
	case u.User != nil:
		problem = "has user info"
	case !isASCII(u.Host):
		problem = "has escapes in its host"
	}
	if problem != "" {
		return "", fmt.Errorf("%s %s", fault.Quote(withoutPassword(server)), problem)
	}

	// The path is compared as written: net/url would decode it.
	rest := server[len("https://"):]
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		rest = strings.TrimPrefix(rest[i:], "/")
	} else {
		rest = ""
	}
	authority := strings.ToLower(u.Host)
	if port := u.Port(); port == "443" || port == "" {
		authority = strings.TrimSuffix(authority, ":"+port)
	}
	return authority + "/" + rest, nil
}
