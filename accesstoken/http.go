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
	now     func() time.Time
	slots   chan struct{} // one for each request that may be under way

	pause   pause
	silence silence
}

func newEndpoint(name, location string, client *http.Client, timeout time.Duration, now func() time.Time, maxRequests int) (*endpoint, error) {
	if _, err := parseURL(name, location); err != nil {
		return nil, err
	}
	if timeout < 0 {
		return nil, errors.New("the Timeout is negative")
	}
	e := &endpoint{
		url:     location,
		client:  *cmp.Or(client, http.DefaultClient),
		timeout: cmp.Or(timeout, defaultTimeout),
		now:     now,
		slots:   make(chan struct{}, maxRequests),
	}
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

// A statusError is an answer other than 200.
type statusError struct {
	url    string
	status int
}

func (e *statusError) Error() string {
	return fmt.Sprintf("%s answered %d %s", e.url, e.status, http.StatusText(e.status))
}

// call returns the body of a 200 response. Its errors hold none of the body,
// which may echo a token.
func (e *endpoint) call(caller context.Context, method string, body io.Reader, header http.Header) ([]byte, error) {
	if err := e.pause.check(e.now()); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(caller, e.timeout)
	defer cancel()
	if err := e.takeSlot(ctx); err != nil {
		return nil, err
	}
	defer func() { <-e.slots }()
	if err := e.pause.check(e.now()); err != nil { // it may have begun while we waited
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, method, e.url, body)
	if err != nil {
		return nil, err
	}
	if header != nil {
		request.Header = header.Clone()
	}
	request.Header.Set("Accept", "application/json, application/jwk-set+json")
	// This header is not sent. It lets net/http repeat a POST whose idle connection has just closed.
	request.Header["Idempotency-Key"] = nil

	request, finish := e.silence.watch(request)
	data, err := e.exchange(request)
	finish(outcomeOf(caller, ctx, err))
	return data, err
}

// takeSlot waits for half of the time that ctx has left. If it took all, then under
// overload each request would be sent just before its deadline, and none be answered.
func (e *endpoint) takeSlot(ctx context.Context) error {
	deadline, _ := ctx.Deadline()
	ctx, cancel := context.WithTimeout(ctx, time.Until(deadline)/2)
	defer cancel()
	select {
	case e.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting behind %d requests to %s (MaxRequests): %w", cap(e.slots), e.url, ctx.Err())
	}
}

func (e *endpoint) exchange(request *http.Request) ([]byte, error) {
	response, err := e.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	refusal := &statusError{e.url, response.StatusCode}
	e.pause.begin(refusal, response.Header.Get("Retry-After"), e.now())

	// An error's body is read too, or net/http would drop the connection.
	data, err := io.ReadAll(io.LimitReader(response.Body, maxResponseSize+1))
	err = cmp.Or(err, request.Context().Err()) // a body that we cut off can seem whole
	switch {
	case response.StatusCode != http.StatusOK:
		return nil, refusal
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
