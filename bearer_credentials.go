package siptrust

import (
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/siptrust/siptrust/internal/fault"
	"github.com/siptrust/siptrust/internal/syntax"
)

// Credentials are the Bearer credentials in an Authorization or
// Proxy-Authorization header (RFC 8898, Section 2.1.3).
//
// Printing, logging and JSON show them without the token. Package fmt goes
// around that in two cases: when they are in an unexported field of the value
// printed, and when they are given to %p or %w, which go vet reports.
type Credentials struct {
	Token string
	Realm string // optional; lets each of several proxies find its own token
}

// ParseCredentials reads the Bearer credentials in a header value, or returns
// [ErrNotBearer] if there are none. It takes the three forms in use:
//
//	Bearer T
//	Bearer T, realm="r"
//	Bearer token="T", realm="r", ...
//
// Other parameters are ignored. It is as lenient and as strict as
// [ParseChallenge], and also refuses two tokens. No error repeats the value.
func ParseCredentials(value string) (Credentials, error) {
	if err := fault.CheckValueSize(value); err != nil {
		return Credentials{}, err
	}
	var (
		r           = syntax.NewReader(value)
		item        authItem
		credentials Credentials
	)
	for {
		found := credentials.Token != ""
		ok, err := item.read(&r)
		switch {
		case err != nil:
		case !ok && found:
			return credentials, nil
		case !ok:
			return Credentials{}, ErrNotBearer
		case found && (item.IsBearer() || item.Raw == item.Scheme):
			err = errTwoTokens
		case item.IsBearer():
			credentials, err = item.credentials()
		}
		if err != nil {
			return Credentials{}, errUnreadable(&item, found, err)
		}
	}
}

var errTwoTokens = errors.New("there is more than one token")

func (item *authItem) credentials() (Credentials, error) {
	if item.Fault != nil {
		return Credentials{}, item.Fault
	}
	c := Credentials{Token: item.Token68, Realm: item.params.Realm}
	for _, p := range item.params.Params {
		if syntax.EqualFold(p.Name, "token") {
			if c.Token != "" {
				return Credentials{}, errTwoTokens
			}
			c.Token = p.Value
		}
	}
	if item.Token68 != "" { // the reader has checked it
		return c, nil
	}
	return c, syntax.CheckToken(c.Token)
}

// HeaderValue writes `Bearer T`, and adds `, realm="r"` if Realm is set. A token
// or realm that cannot be written is [ErrMalformedHeader].
func (c Credentials) HeaderValue() (string, error) {
	if err := syntax.CheckToken(c.Token); err != nil {
		return "", fmt.Errorf("%w: %w", ErrMalformedHeader, err)
	}
	w := syntax.NewAuthWriter("Bearer "+c.Token, ", ")
	if c.Realm != "" {
		w.Param("realm", c.Realm)
	}
	return w.Value()
}

const redacted = "[redacted]"

// String shows the credentials without the token. It is not a header value.
func (c Credentials) String() string {
	if c.Realm == "" {
		return "Bearer " + redacted
	}
	return "Bearer " + redacted + ", realm=" + fault.Quote(c.Realm)
}

// Format prints [Credentials.String] for every verb.
func (c Credentials) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, c.String()) }

// LogValue gives [Credentials.String] to package slog.
func (c Credentials) LogValue() slog.Value { return slog.StringValue(c.String()) }

// MarshalText gives [Credentials.String] to encoders, which is how slog reaches
// credentials inside another value. To store a token, store the Token field.
func (c Credentials) MarshalText() ([]byte, error) { return []byte(c.String()), nil }
