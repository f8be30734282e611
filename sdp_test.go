package siptrust

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// sdpOf builds a body from lines that are separated by "|".
func sdpOf(lines string) []byte {
	return []byte("v=0\r\n" + strings.ReplaceAll(lines, "|", "\r\n") + "\r\n")
}

const (
	c4, c6 = "c=IN IP4 192.0.2.1|", "c=IN IP6 2001:db8::1|"
	audio  = "m=audio 4000 RTP/AVP 0|"
	video  = "m=video 4002 RTP/AVP 31|"
	ufrag  = "a=ice-ufrag:x|"
)

var streamCases = []struct {
	name, lines string
	want        []Stream
}{
	{"no streams", c4, nil},
	{"the session's line, and a stream's own", c4 + video + c6 + audio, []Stream{
		{Media: "video", Port: 4002, Type: IP6, Address: "2001:db8::1", Addr: v6},
		{Media: "audio", Port: 4000, Type: IP4, Address: "192.0.2.1", Addr: v4}}},
	{"T.38, with c= after t=", "t=0 0|" + c4 + "m=image 4000 udptl t38", []Stream{
		{Media: "image", Port: 4000, Type: IP4, Address: "192.0.2.1", Addr: v4}}},
	{"any case and spacing, and a name", "m= audio\t 4000/2  X|c=in\tip6  host.example", []Stream{
		{Media: "audio", Port: 4000, Type: IP6, Address: "host.example"}}},
	{"the token, not the address", audio + "c=IN IP6 192.0.2.1", []Stream{
		{Media: "audio", Port: 4000, Type: IP6, Address: "192.0.2.1", Addr: v4}}},
	{"layered multicast", audio + "c=IN IP4 233.252.0.1/127/2|c=IN IP4 233.252.0.3/127", []Stream{
		{Media: "audio", Port: 4000, Type: IP4, Address: "233.252.0.1", Addr: ip("233.252.0.1")}}},
	{"no c= line", "o=- 1 1 IN IP4 192.0.2.1|i=c=IN IP4 192.0.2.1|junk|x|m=audio 0", []Stream{{Media: "audio"}}},
	{"another network", c4 + audio + "c=PSTN E164 +15555550100", []Stream{{Media: "audio", Port: 4000, Address: "+15555550100"}}},
	{"candidates", ufrag + audio + "a=candidate:1 1 UDP 1 2001:db8::1 9 typ host|a=candidate:2 1 UDP 1 192.0.2.1 9 typ host|" +
		"a=candidate:3 1 UDP 1 192.0.2.2 9 typ host|" + video + "a=candidate:1|a=candidate:1 1 UDP 1 x.local 9 typ host|" +
		"a=candidate:1 1 UDP 1 2001:db8::1 9 typ srflx raddr 192.0.2.1 rport 9|a=ice-mismatch", []Stream{
		{Media: "audio", Port: 4000, ICE: true, CandidateTypes: of(IP4, IP6)},
		{Media: "video", Port: 4002, CandidateTypes: of(IP6)}}},
	{"ICE in a bundle", "a=group:BUNDLE a b|a=group:BUNDLE c|a=group:LS a c|m=b 1|a=mid:b|m=a 1|a=mid:a|" + ufrag + "m=c 1|a=mid:c|m=d 1", []Stream{
		{Media: "b", Port: 1, ICE: true}, {Media: "a", Port: 1, ICE: true}, {Media: "c", Port: 1}, {Media: "d", Port: 1}}},
}

func TestStreams(t *testing.T) {
	for _, tt := range streamCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := Streams(sdpOf(tt.lines))
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
		})
	}
}

func TestStreamsRefuses(t *testing.T) {
	for lines, says := range map[string]string{
		"m=":                                   "line 2: an m= line",
		audio + "m=video":                      "line 3: an m= line",
		"m=audio 65536 RTP/AVP 0":              "port",
		"m=audio -1 RTP/AVP 0":                 "port",
		"m=audio 40x0 RTP/AVP 0":               "port",
		"M=audio 1 RTP/AVP 0":                  "lower case",
		"c =IN IP4 192.0.2.1":                  "no space",
		"c=IN IP4":                             "three fields",
		"c=IN IP4 a b":                         "three fields",
		"c=IN IP4 " + strings.Repeat("a", 301): "longer than",
		"c=IN IP4 a\tb":                        "three fields",
		"c=IN IP5 a":                           "IP4 or IP6",
		audio + c4 + c6:                        "differ",
		audio + "v=0|" + audio:                 "another body",
		"s=-\r" + audio:                        "CR with no LF",
	} {
		got, err := Streams(sdpOf(lines))
		requireVerdict(t, err, ErrMalformedSDP, says)
		assert.Nil(t, got)
		requireVerdict(t, CheckAnswer(sdpOf(lines), sdpOf(lines)), ErrMalformedSDP, "in the offer", says)
	}
	requireVerdict(t, CheckAnswer(sdpOf(audio), nil), ErrMalformedSDP, "in the answer", "empty")
}

func TestSDPAsPeopleSaveIt(t *testing.T) {
	clean := string(sdpOf("s=Büro|" + ufrag + c4 + audio + video + c6))
	want := testpki.Must(Streams([]byte(clean)))
	lines := func(end string) string { return strings.ReplaceAll(clean, "\r\n", end) }
	wide := func(order binary.ByteOrder, bom string) string {
		return string(testpki.Must(binary.Append(nil, order, utf16.Encode([]rune(bom+clean)))))
	}
	for _, tt := range []struct{ name, saved, says string }{
		{"LF", lines("\n"), ""},
		{"mixed line ends", strings.Replace(clean, "\r\n", "\n", 3), ""},
		{"BOM", "\ufeff" + clean, ""},
		{"blank lines", "\n" + lines("\r\n\r\n"), ""},
		{"trailing spaces", lines(" \t\u00a0\r\n"), ""},
		{"indented", lines("\n   "), ""},
		{"no last line end", strings.TrimSpace(clean), ""},
		{"a C string", strings.TrimSpace(clean) + "\x00", ""},
		{"Latin-1", strings.ReplaceAll(clean, "ü", "\xfc"), ""},
		{"CR", lines("\r"), "CR with no LF"},
		{"CR CR LF", lines("\r\r\n"), "CR with no LF"},
		{"escaped", lines(`\r\n`), "line breaks"},
		{"one line", lines(" "), "line breaks"},
		{"UTF-16LE", wide(binary.LittleEndian, "\ufeff"), "UTF-16"},
		{"UTF-16BE without a BOM", wide(binary.BigEndian, ""), "UTF-16"},
		{"gzip", "\x1f\x8b\x08", "gzip"},
		{"quoted in a mail", "> " + lines("\n> "), "no v=, m= or c="},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := Streams([]byte(tt.saved))
			if tt.says != "" {
				requireVerdict(t, err, ErrMalformedSDP, tt.says)
				return
			}
			require.NoError(t, err)
			assert.Equal(t, want, got)
			assert.True(t, sdp.SameTypes([]byte(clean), []byte(tt.saved)))
		})
	}
}

func TestSDPFaults(t *testing.T) {
	const none = "c=IN IP6 ::|"
	for _, tt := range []struct {
		name, lines string
		want        []SDPFault
	}{
		{"sound", c4 + audio + video + "c=IN IP6 ::ffff:192.0.2.1|" + audio + "c=IN IP4 0.0.0.0", nil},
		{"brackets, once", "c=IN IP6 [2001:db8::1]|" + audio + video, []SDPFault{{SDPBrackets, 2}}},
		{"wrong types", audio + "c=IN IP4 2001:db8::1|" + video + "c=IN IP6 0.0.0.0", []SDPFault{{SDPTypeMismatch, 3}, {SDPTypeMismatch, 5}}},
		{"no c=", audio + c4 + video, []SDPFault{{SDPNoConnection, 4}}},
		{"unspecified", audio + "c=IN IP6 0:0::0", []SDPFault{{SDPUnspecifiedIPv6, 3}}},
		{"unspecified, with no streams", none, []SDPFault{{SDPUnspecifiedIPv6, 2}}},
		{"unspecified under ICE", none + audio + ufrag + video + none + ufrag, nil},
		{"unspecified for one stream outside ICE", none + audio + ufrag + video, []SDPFault{{SDPUnspecifiedIPv6, 2}}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := SDPFaults(sdpOf(tt.lines))
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
			assert.NotContains(t, fmt.Sprint(got), "SDPFaultKind")
		})
	}
	_, err := SDPFaults(nil)
	require.ErrorIs(t, err, ErrMalformedSDP)
}

func TestUnspecified(t *testing.T) {
	for line, want := range map[string]bool{
		"IP6 0:0:0:0:0:0:0:0": true, "IP6 ::": true, "IP6 [::]": true, "IP6 ::ffff:0.0.0.0": true, "IP4 0.0.0.0": true,
		"IP6 hold.invalid": true, "IP6 Hold.INVALID.": true, "IP6 invalid": true,
		"IP6 ::1": false, "IP4 192.0.2.1": false, "IP6 notinvalid": false, "IP6 invalid.example": false,
	} {
		assert.Equal(t, want, testpki.Must(Streams(sdpOf(audio + "c=IN " + line)))[0].Unspecified(), line)
	}
	assert.False(t, Stream{}.Unspecified())
}

func TestSDPConnectionLine(t *testing.T) {
	for addr, want := range map[string]string{
		"192.0.2.1": "c=IN IP4 192.0.2.1", "::ffff:192.0.2.1": "c=IN IP4 192.0.2.1", "0.0.0.0": "c=IN IP4 0.0.0.0",
		"fe80::1%a\r\nm=x": "c=IN IP6 fe80::1", "::": "c=IN IP6 unspecified.invalid", "::%0": "c=IN IP6 unspecified.invalid",
	} {
		got, err := SDPConnectionLine(ip(addr))
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.Empty(t, testpki.Must(SDPFaults(sdpOf(audio+got))))
	}
	for _, addr := range of(netip.Addr{}, ip("233.252.0.1")) {
		_, err := SDPConnectionLine(addr)
		require.ErrorIs(t, err, ErrConfig)
	}
}

func TestAnswerAddr(t *testing.T) {
	for _, tt := range []struct{ name, offered, own, want string }{
		{"the offer's type", "IP6 2001:db8::9", "192.0.2.1 2001:db8::1 2001:db8::2", "2001:db8::1"},
		{"mapped is IPv4", "IP4 host.example", "2001:db8::1 0.0.0.0 ::ffff:192.0.2.1", "192.0.2.1"},
		{"no such type", "IP4 192.0.2.9", "2001:db8::1", ""},
		{"only narrower addresses", "IP6 2001:db8::9", "::1 fe80::1 ::", ""},
		{"the same scope first", "IP6 fe80::9", "2001:db8::1 fe80::1%eth0", "fe80::1"},
		{"then a wider one", "IP4 127.0.0.1", "192.0.2.1", "192.0.2.1"},
		{"public before private", "IP6 2001:db8::9", "fd00::1 2001:db8::1", "2001:db8::1"},
		{"private behind NAT", "IP4 192.0.2.9", "127.0.0.1 10.0.0.1", "10.0.0.1"},
		{"no loopback for a name", "IP6 hold.invalid", "192.0.2.1 ::1 fe80::1", ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			own := of(netip.Addr{})
			for addr := range strings.FieldsSeq(tt.own) {
				own = append(own, ip(addr))
			}
			got, err := testpki.Must(Streams(sdpOf(audio + "c=IN " + tt.offered)))[0].AnswerAddr(own...)
			if tt.want == "" {
				require.ErrorIs(t, err, ErrNeedsMediaRelay)
			} else {
				require.NoError(t, err)
				assert.Equal(t, ip(tt.want), got)
			}
		})
	}
	_, err := Stream{}.AnswerAddr(v4)
	require.ErrorIs(t, err, ErrMalformedSDP)
}
