package accesstoken

import (
	"errors"
	"fmt"

	"github.com/siptrust/siptrust"
)

const maxTokenSize = 64 << 10

func invalid(err error) error { return fmt.Errorf("%w: %w", siptrust.ErrInvalidToken, err) }

func unavailable(err error) error { return fmt.Errorf("%w: %w", siptrust.ErrValidatorUnavailable, err) }

func misconfigured(err error) error { return fmt.Errorf("%w: %w", siptrust.ErrConfig, err) }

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
