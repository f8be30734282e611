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

// CanonicalURL returns the form in which https URLs are compared.
func CanonicalURL(server string) (string, error) {
	if len(server) > fault.MaxValueSize {
		return "", fault.TooLarge("a URL", len(server), fault.MaxValueSize)
	}
	u, err := url.Parse(server)
	var problem string
	switch n := urlChars.Span(server); {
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
		return "", fmt.Errorf("%s %s", fault.Quote(WithoutPassword(server)), problem)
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
