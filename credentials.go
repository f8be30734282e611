package siptrust

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"github.com/siptrust/siptrust/internal/fault"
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
		r           = headerReader{s: value}
		item        authItem
		credentials Credentials
	)
	for {
		found := credentials.Token != ""
		ok, err := r.authItem(&item)
		switch {
		case err != nil:
		case !ok && found:
			return credentials, nil
		case !ok:
			return Credentials{}, ErrNotBearer
		case found && (item.isBearer() || item.raw == item.scheme):
			err = errTwoTokens
		case item.isBearer():
			credentials, err = item.credentials()
		}
		if err != nil {
			return Credentials{}, errUnreadable(&item, found, err)
		}
	}
}

var errTwoTokens = errors.New("there is more than one token")

func (item *authItem) credentials() (Credentials, error) {
	if item.fault != nil {
		return Credentials{}, item.fault
	}
	c := Credentials{Token: item.token68, Realm: item.params.Realm}
	for _, p := range item.params.Params {
		if equalFold(p.Name, "token") {
			if c.Token != "" {
				return Credentials{}, errTwoTokens
			}
			c.Token = p.Value
		}
	}
	return c, checkToken(c.Token)
}

func checkToken(token string) error {
	body := strings.TrimRight(token, "=")
	switch n := token68Chars.span(body); {
	case body == "":
		return errors.New("there is no token")
	case n < len(body):
		return fmt.Errorf("byte %d of the token is a character that RFC 6750, Section 2.1, rules out", n)
	}
	return nil
}

// HeaderValue writes `Bearer T`, and adds `, realm="r"` if Realm is set. A token
// or realm that cannot be written is [ErrMalformedHeader].
func (c Credentials) HeaderValue() (string, error) {
	if err := checkToken(c.Token); err != nil {
		return "", fmt.Errorf("%w: %w", ErrMalformedHeader, err)
	}
	w := authWriter{next: ", "}
	w.text.WriteString("Bearer " + c.Token)
	if c.Realm != "" {
		w.param("realm", c.Realm)
	}
	return w.value()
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
