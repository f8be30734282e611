package conns

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/siptrust/siptrust/adapters/internal/errno"
)

// maxUnacknowledged is how long sent data may go without TCP's acknowledgement: the life
// of a SIP transaction. By itself, Linux would keep trying for a quarter of an hour.
const maxUnacknowledged = 32 * time.Second

// MaxWrappers bounds how deep [Unwrap] is worth following.
const MaxWrappers = 8

// DialTCP is the [Config.Dial] of a real network. If the local port is taken, it dials from another.
func DialTCP(ctx context.Context, local, remote netip.AddrPort) (net.Conn, error) {
	var dialer net.Dialer
	if local.IsValid() {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(local)
	}
	conn, err := dialer.DialContext(ctx, "tcp", remote.String())
	if local.Port() != 0 && errno.IsInUse(err) {
		return DialTCP(ctx, netip.AddrPortFrom(local.Addr(), 0), remote)
	}
	return conn, err
}

// LimitUnacknowledged makes Linux end a TCP connection whose data has gone unacknowledged for 32 seconds.
func LimitUnacknowledged(socket syscall.RawConn) { setUserTimeout(socket, maxUnacknowledged) }

// limitUnacknowledgedBelow does nothing if no socket can be found below the connection.
func limitUnacknowledgedBelow(conn net.Conn) {
	for range MaxWrappers {
		if socket, ok := conn.(syscall.Conn); ok {
			if raw, err := socket.SyscallConn(); err == nil {
				LimitUnacknowledged(raw)
			}
			return
		}
		conn = Unwrap(conn)
	}
}

// Unwrap returns the connection that a wrapper holds, or nil if none can be seen. It knows
// the NetConn method of crypto/tls, the Raw method of go-proxyproto, and an embedded net.Conn.
func Unwrap(conn net.Conn) net.Conn {
	switch wrapper := conn.(type) {
	case interface{ NetConn() net.Conn }:
		return wrapper.NetConn()
	case interface{ Raw() net.Conn }:
		return wrapper.Raw()
	}
	value := reflect.Indirect(reflect.ValueOf(conn))
	if value.Kind() != reflect.Struct {
		return nil
	}
	field, ok := value.Type().FieldByName("Conn")
	if !ok {
		return nil
	}
	embedded, err := value.FieldByIndexErr(field.Index)
	if err != nil {
		return nil
	}
	inner, _ := reflect.TypeAssert[net.Conn](embedded)
	return inner
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}

// isHangUp reports that the peer has closed the connection, or has reset it.
func isHangUp(err error) bool {
	return errors.Is(err, io.EOF) || errno.IsReset(err)
}

// isAlert reports a TLS alert from the peer, which crypto/tls gives no type of its own.
func isAlert(err error) bool {
	opErr, ok := errors.AsType[*net.OpError](err)
	return ok && opErr.Op == "remote error"
}

// isCertificateAlert reports one such as "bad certificate" or "unknown certificate authority".
func isCertificateAlert(err error) bool {
	return isAlert(err) && strings.Contains(err.Error(), "certificate")
}

// blamesIssuerOrDates reports an alert that says what is wrong with our certificate, if that is not its usage.
func blamesIssuerOrDates(err error) bool {
	return slices.ContainsFunc([]string{"unknown certificate authority", "expired certificate", "revoked certificate"},
		func(text string) bool { return strings.HasSuffix(err.Error(), text) })
}

func isWildcard(domain string) bool { return strings.HasPrefix(domain, "*") }
