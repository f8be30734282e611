package syntax

import (
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
)

// RFC 3986, without the "#" of a fragment. URL parsers disagree on the rest.
var urlChars = charsOf(letters + digits + "-._~:/?[]@!$&'()*+,;=%")

// ParseHTTPS is the one rule for the URL of an authorization server: https, with
// a host, and without user info or a fragment.
func ParseHTTPS(server string) (*url.URL, error) {
	u, err := url.Parse(server)
	switch {
	case server == "":
		return nil, errors.New("the URL is empty")
	case err != nil || u.Scheme != "https" || u.Hostname() == "":
		return nil, badURL(server, "is not an https URL")
	case u.User != nil:
		return nil, badURL(server, "has user info")
	case u.Fragment != "":
		return nil, badURL(server, "has a fragment")
	}
	return u, nil
}

func badURL(server, problem string) error {
	return fmt.Errorf("%s %s", fault.Quote(WithoutPassword(server)), problem)
}

// CanonicalURL returns the form in which https URLs are compared. A peer may have
// written one, so it must also be text that every parser reads alike.
func CanonicalURL(server string) (string, error) {
	if len(server) > fault.MaxValueSize {
		return "", fault.TooLarge("a URL", len(server), fault.MaxValueSize)
	}
	if n := urlChars.Span(server); n < len(server) {
		return "", badURL(server, fmt.Sprintf("cannot contain %q", server[n:n+1]))
	}
	u, err := ParseHTTPS(server)
	if err != nil {
		return "", err
	}
	if !isASCII(u.Host) {
		return "", badURL(server, "has escapes in its host")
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
