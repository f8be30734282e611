package crlfetch

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

const (
	downloadTime = time.Minute
	maxRequests  = 8 // at once
	maxPerHost   = 2 // so that one slow CA cannot hold up the others
)

// A downloader makes the requests, a few at a time.
type downloader struct {
	client  http.Client
	maxSize int
	slots   chan struct{} // holds a value for each request under way

	mu    sync.Mutex // guards hosts, and each one's users
	hosts map[string]*host
}

// A host is a server that has requests under way, or waiting.
type host struct {
	slots chan struct{}
	users int
}

func newDownloader(client *http.Client, maxSize int) *downloader {
	if client == nil {
		client = publicClient()
	}
	d := &downloader{client: *client, maxSize: maxSize, slots: make(chan struct{}, maxRequests), hosts: map[string]*host{}}
	d.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return d
}

// A download is a server's answer.
type download struct {
	body        []byte
	etag        string
	notModified bool // the copy with the given ETag is still the server's
}

// get takes the ETag of the copy in hand, or "".
func (d *downloader) get(ctx context.Context, url, etag string) (download, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return download{}, fault.Clipped(err)
	}
	if etag != "" {
		req.Header.Set("If-None-Match", etag)
	}

	// The host's slot comes first, so that those who wait for a slow host hold up no other.
	server, leave := d.enter(strings.ToLower(req.URL.Hostname()))
	defer leave()
	for _, slots := range []chan struct{}{server.slots, d.slots} {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
		case <-ctx.Done():
			return download{}, ctx.Err()
		}
	}
	ctx, cancel := context.WithTimeout(ctx, downloadTime)
	defer cancel()
	return d.do(req.WithContext(ctx), etag != "")
}

func (d *downloader) enter(name string) (h *host, leave func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hosts[name] == nil {
		d.hosts[name] = &host{slots: make(chan struct{}, maxPerHost)}
	}
	h = d.hosts[name]
	h.users++
	return h, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		h.users--
		if h.users == 0 {
			delete(d.hosts, name)
		}
	}
}

func (d *downloader) do(req *http.Request, isConditional bool) (download, error) {
	res, err := d.client.Do(req)
	if err != nil {
		return download{}, fault.Clipped(err)
	}
	defer res.Body.Close()
	switch {
	case res.StatusCode == http.StatusNotModified && isConditional:
		return download{notModified: true}, nil
	case res.Header.Get("Location") != "" && res.StatusCode/100 == 3:
		return download{}, fmt.Errorf("the server answered %d with a redirect to %s, which is not followed; put that CRL in Policy.CRLs",
			res.StatusCode, fault.Quote(res.Header.Get("Location")))
	case res.StatusCode != http.StatusOK:
		return download{}, fmt.Errorf("the server answered %d", res.StatusCode)
	}
	body, err := readAtMost(res.Body, d.maxSize)
	return download{body: body, etag: res.Header.Get("ETag")}, err
}

func readAtMost(r io.Reader, limit int) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return nil, fault.Clipped(err)
	}
	if len(data) > limit {
		return nil, fmt.Errorf("%w: a CRL of more than %d bytes; one may be a quarter of Config.MaxBytes", fault.ErrTooLarge, limit)
	}
	return data, nil
}
