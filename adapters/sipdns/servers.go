package sipdns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/siptrust/siptrust/adapters/internal/errno"
)

const (
	nextServerAfter = time.Second
	lastServerHas   = 5 * time.Second
	favouriteFor    = time.Minute // then the best server gets another chance
)

// servers are those that questions go to.
type servers struct {
	listed    []string // empty means the system's
	favourite atomic.Pointer[favourite]
}

// A favourite answered when the first server did not.
type favourite struct {
	server string
	since  time.Time
}

// inOrder returns the servers to ask, and over which network.
func (s *servers) inOrder() (list []string, network string) {
	list, network = systemSettings()
	if len(s.listed) > 0 {
		list = s.listed
	}
	if f := s.favourite.Load(); f != nil && time.Since(f.since) < favouriteFor {
		if i := slices.Index(list, f.server); i > 0 {
			list = slices.Concat(list[i:], list[:i])
		}
	}
	return list, network
}

// systemSettings notes whom package net would ask, and how. It knows each platform's settings, and
// sees when they change. The network is "tcp" under "options use-vc". Nothing is sent.
func systemSettings() (list []string, network string) {
	probe := net.Resolver{PreferGo: true, Dial: func(_ context.Context, dialled, address string) (net.Conn, error) {
		network = cmp.Or(network, dialled)
		if !slices.Contains(list, address) {
			list = append(list, address)
		}
		return nil, net.ErrClosed
	}}
	_, _ = probe.LookupTXT(context.Background(), "servers.invalid.") // it fails by design
	return list, cmp.Or(network, "udp")
}

// A result is the outcome at one server.
type result struct {
	server string
	reply  *dns.Msg
	err    error
}

// ask returns the first real answer. It goes on to the next server when one
// fails or is slow, and still listens to the slow one.
func (s *servers) ask(q question) (*dns.Msg, error) {
	list, network := s.inOrder()
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(len(list)-1)*nextServerAfter+lastServerHas)
	defer cancel()

	results := make(chan result, len(list))
	failure := errors.New("the system names no DNS server")
	for waiting, running := list, 0; len(waiting) > 0 || running > 0; {
		var slow <-chan time.Time
		if len(waiting) > 0 {
			go func(server string) { results <- s.askOne(ctx, network, server, q) }(waiting[0])
			waiting, running = waiting[1:], running+1
			slow = time.After(nextServerAfter)
		}
		select {
		case <-slow:
		case r := <-results:
			running--
			if r.err != nil {
				failure = fmt.Errorf("the DNS server %s: %w", r.server, r.err)
				continue
			}
			if r.server != list[0] {
				s.favourite.Store(&favourite{r.server, time.Now()})
			}
			return r.reply, nil
		}
	}
	return nil, noAnswer{failure}
}

func (s *servers) askOne(ctx context.Context, network, server string, q question) result {
	reply, err := exchange(ctx, network, server, q)
	// resolv.conf was not written for the servers in Config, and they may have no TCP.
	if network == "tcp" && len(s.listed) > 0 && errno.IsRefused(err) {
		reply, err = exchange(ctx, "udp", server, q)
	}
	return result{server, reply, err}
}

// noAnswer is a net.Error, from which package net takes a DNSError's flags.
type noAnswer struct{ error }

func (e noAnswer) Unwrap() error   { return e.error }
func (e noAnswer) Timeout() bool   { return errors.Is(e.error, os.ErrDeadlineExceeded) }
func (e noAnswer) Temporary() bool { return true }

func timeout(why string) error { return fmt.Errorf("%s: %w", why, os.ErrDeadlineExceeded) }
