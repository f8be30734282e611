package accesstoken

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/siptrust/siptrust/internal/syntax"
)

const (
	defaultTimeout  = 5 * time.Second
	maxResponseSize = 512 << 10
)

// An endpoint is a URL of the authorization server that answers in JSON.
type endpoint struct {
	url     string
	client  http.Client
	timeout time.Duration
}

func newEndpoint(name, location string, client *http.Client, timeout time.Duration) (*endpoint, error) {
	if _, err := parseURL(name, location); err != nil {
		return nil, err
	}
	if timeout < 0 {
		return nil, errors.New("the Timeout is negative")
	}
	e := &endpoint{url: location, client: *cmp.Or(client, http.DefaultClient), timeout: cmp.Or(timeout, defaultTimeout)}
	// A redirect could take the token and our secret elsewhere, or off https.
	e.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return e, nil
}

func parseURL(name, location string) (*url.URL, error) {
	if location == "" {
		return nil, fmt.Errorf("%s is empty", name)
	}
	u, err := syntax.ParseHTTPS(location)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return u, nil
}

// call returns the body of a 200 response. Its errors hold none of the body,
// which may echo a token.
func (e *endpoint) call(ctx context.Context, method string, body io.Reader, header http.Header) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, e.timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, e.url, body)
	if err != nil {
		return nil, err
	}
	if header != nil {
		request.Header = header.Clone()
	}
	request.Header.Set("Accept", "application/json, application/jwk-set+json")
	response, err := e.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if status := response.StatusCode; status != http.StatusOK {
		return nil, fmt.Errorf("%s answered %d %s", e.url, status, http.StatusText(status))
	}
	data, err := io.ReadAll(io.LimitReader(response.Body, maxResponseSize+1))
	switch err = cmp.Or(err, ctx.Err()); { // a body that we cut off can seem whole
	case err != nil:
		return nil, fmt.Errorf("reading from %s: %w", e.url, err)
	case len(data) > maxResponseSize:
		return nil, fmt.Errorf("%s answered with more than %d bytes", e.url, maxResponseSize)
	}
	return bytes.TrimPrefix(data, []byte("\ufeff")), nil
}

// getJSON reads the endpoint's document.
func getJSON[T any](ctx context.Context, e *endpoint) (document T, err error) {
	data, err := e.call(ctx, http.MethodGet, nil, nil)
	if err != nil {
		return document, err
	}
	if err := decodeObject(data, &document); err != nil {
		return document, fmt.Errorf("the answer from %s %w", e.url, err)
	}
	return document, nil
}
