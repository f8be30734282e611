package accesstoken

import (
	"errors"
	"fmt"
	"strings"

	"github.com/siptrust/siptrust"
)

const maxTokenSize = 64 << 10

func invalid(err error) error { return fmt.Errorf("%w: %w", siptrust.ErrInvalidToken, err) }

func unavailable(err error) error { return fmt.Errorf("%w: %w", siptrust.ErrValidatorUnavailable, err) }

func misconfigured(err error) error { return fmt.Errorf("%w: %w", siptrust.ErrConfig, err) }

// wrongIssuer gives the advice only where the cause is not the usual one.
func wrongIssuer(wanted, found, advice string) error {
	if strings.TrimRight(wanted, "/") == strings.TrimRight(found, "/") {
		advice = "they differ only by a trailing slash, which counts; write the issuer exactly as the server does"
	}
	return fmt.Errorf("wanted the issuer %q, found %.200q; %s", wanted, found, advice)
}

// checkCall refuses what no validator should start on.
func checkCall(ready bool, token string) error {
	switch {
	case !ready:
		return misconfigured(errors.New("ValidateToken needs a context, and a validator from its constructor"))
	case token == "":
		return invalid(errors.New("it is empty"))
	case len(token) > maxTokenSize:
		return invalid(fmt.Errorf("%w: a token of %d bytes, over the limit of %d", siptrust.ErrTooLarge, len(token), maxTokenSize))
	}
	return nil
}
