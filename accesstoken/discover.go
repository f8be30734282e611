package accesstoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
)

// Metadata is what an authorization server says of itself (RFC 8414). Each URL
// is https, or empty if the server has no such endpoint.
type Metadata struct {
	Issuer           string `json:"issuer"`
	JWKSURL          string `json:"jwks_uri"`               // for JWTConfig
	IntrospectionURL string `json:"introspection_endpoint"` // for IntrospectionConfig
	TokenURL         string `json:"token_endpoint"`         // for a client's oauth2.Endpoint
	AuthURL          string `json:"authorization_endpoint"` // likewise

	// AccessTokenIssuer is the "iss" of AD FS's access tokens, and so the Issuer
	// for JWTConfig. It is a name, which may be http. Other servers leave it empty.
	AccessTokenIssuer string `json:"access_token_issuer"`
}

// Discover fetches the metadata of an issuer, from RFC 8414's location or else from OpenID
// Connect's. If the first document has no jwks_uri, the second fills in what the first lacks. If
// the second cannot be had, that is no error, since a server that only introspects may have none.
// So check JWKSURL, and try again if you need it. A nil client is [http.DefaultClient].
//
// The metadata must name exactly this issuer, or the error is [siptrust.ErrConfig]. The issuer must
// come from your configuration, or have passed [siptrust.TrustedServers.Check].
func Discover(ctx context.Context, client *http.Client, issuer string) (Metadata, error) {
	issuer = strings.TrimSpace(issuer)
	u, err := parseURL("the issuer", issuer)
	if err != nil {
		return Metadata{}, misconfigured(err)
	}
	if u.RawQuery != "" || ctx == nil {
		return Metadata{}, misconfigured(errors.New("discovery needs a context, and an issuer without a query"))
	}
	origin, path := "https://"+u.Host, strings.TrimSuffix(u.EscapedPath(), "/")

	oauth, errOAuth := fetchMetadata(ctx, client, issuer, origin+"/.well-known/oauth-authorization-server"+path)
	if oauth.JWKSURL != "" || errors.Is(errOAuth, siptrust.ErrConfig) {
		return oauth, errOAuth
	}
	openID, errOpenID := fetchMetadata(ctx, client, issuer, origin+path+"/.well-known/openid-configuration")
	switch {
	case errOAuth == nil: // a server that only introspects needs no keys, and no second document
		return oauth.filledFrom(openID), nil
	case errOpenID == nil || errors.Is(errOpenID, siptrust.ErrConfig):
		return openID, errOpenID
	}
	return Metadata{}, unavailable(fmt.Errorf("no metadata: %w; %w", errOAuth, errOpenID))
}

// fetchMetadata returns zero with any error. That is [siptrust.ErrConfig] for a document which was
// read, and will not do.
func fetchMetadata(ctx context.Context, client *http.Client, issuer, location string) (Metadata, error) {
	e, err := newEndpoint("the issuer", location, client, 0, time.Now, 1)
	if err != nil {
		return Metadata{}, misconfigured(err)
	}
	metadata, err := getJSON[Metadata](ctx, e)
	if err != nil {
		return Metadata{}, err
	}
	if metadata.Issuer == "" {
		return Metadata{}, fmt.Errorf("the answer from %s names no issuer", location)
	}
	if err := metadata.check(issuer); err != nil {
		return Metadata{}, misconfigured(fmt.Errorf("the metadata at %s: %w", location, err))
	}
	return metadata, nil
}

func (m Metadata) filledFrom(other Metadata) Metadata {
	m.JWKSURL = cmp.Or(m.JWKSURL, other.JWKSURL)
	m.IntrospectionURL = cmp.Or(m.IntrospectionURL, other.IntrospectionURL)
	m.TokenURL = cmp.Or(m.TokenURL, other.TokenURL)
	m.AuthURL = cmp.Or(m.AuthURL, other.AuthURL)
	m.AccessTokenIssuer = cmp.Or(m.AccessTokenIssuer, other.AccessTokenIssuer)
	return m
}

func (m Metadata) check(issuer string) error {
	if m.Issuer != issuer {
		return wrongIssuer(issuer, m.Issuer, "if the server is known to name itself so, as Azure AD B2C does, set JWTConfig.Issuer and JWKSURL by hand")
	}
	for _, location := range []string{m.JWKSURL, m.IntrospectionURL, m.TokenURL, m.AuthURL} {
		if location == "" {
			continue
		}
		if _, err := parseURL("the endpoint", location); err != nil {
			return err
		}
	}
	return nil
}
