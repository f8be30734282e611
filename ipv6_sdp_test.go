package siptrust_test

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/sdp"
	"github.com/siptrust/siptrust/internal/syntax"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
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
	want        []siptrust.Stream
}{
	{"no streams", c4, nil},
	{"the session's line, and a stream's own", c4 + video + c6 + audio, []siptrust.Stream{
		{Media: "video", Port: 4002, Type: siptrust.IP6, Address: "2001:db8::1", Addr: v6},
		{Media: "audio", Port: 4000, Type: siptrust.IP4, Address: "192.0.2.1", Addr: v4}}},
	{"T.38, with c= after t=", "t=0 0|" + c4 + "m=image 4000 udptl t38", []siptrust.Stream{
		{Media: "image", Port: 4000, Type: siptrust.IP4, Address: "192.0.2.1", Addr: v4}}},
	{"any case and spacing, and a name", "m= audio\t 4000/2  X|c=in\tip6  host.example", []siptrust.Stream{
		{Media: "audio", Port: 4000, Type: siptrust.IP6, Address: "host.example"}}},
	{"the token, not the address", audio + "c=IN IP6 192.0.2.1", []siptrust.Stream{
		{Media: "audio", Port: 4000, Type: siptrust.IP6, Address: "192.0.2.1", Addr: v4}}},
	{"layered multicast", audio + "c=IN IP4 233.252.0.1/127/2|c=IN IP4 233.252.0.3/127", []siptrust.Stream{
		{Media: "audio", Port: 4000, Type: siptrust.IP4, Address: "233.252.0.1", Addr: ip("233.252.0.1")}}},
	{"no c= line", "o=- 1 1 IN IP4 192.0.2.1|i=c=IN IP4 192.0.2.1|junk|x|m=audio 0", []siptrust.Stream{{Media: "audio"}}},
	{"another network", c4 + audio + "c=PSTN E164 +15555550100", []siptrust.Stream{{Media: "audio", Port: 4000, Address: "+15555550100"}}},
	{"candidates", ufrag + audio + "a=candidate:1 1 UDP 1 2001:db8::1 9 typ host|a=candidate:2 1 UDP 1 192.0.2.1 9 typ host|" +
		"a=candidate:3 1 UDP 1 192.0.2.2 9 typ host|" + video + "a=candidate:1|a=candidate:1 1 UDP 1 x.local 9 typ host|" +
		"a=candidate:1 1 UDP 1 2001:db8::1 9 typ srflx raddr 192.0.2.1 rport 9|a=ice-mismatch", []siptrust.Stream{
		{Media: "audio", Port: 4000, ICE: true, CandidateTypes: of(siptrust.IP4, siptrust.IP6)},
		{Media: "video", Port: 4002, CandidateTypes: of(siptrust.IP6)}}},
	{"ICE in a bundle", "a=group:BUNDLE a b|a=group:BUNDLE c|a=group:LS a c|m=b 1|a=mid:b|m=a 1|a=mid:a|" + ufrag + "m=c 1|a=mid:c|m=d 1", []siptrust.Stream{
		{Media: "b", Port: 1, ICE: true}, {Media: "a", Port: 1, ICE: true}, {Media: "c", Port: 1}, {Media: "d", Port: 1}}},
}

func TestStreams(t *testing.T) {
	for _, tt := range streamCases {
		t.Run(tt.name, func(t *testing.T) {
			got, err := siptrust.Streams(sdpOf(tt.lines))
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
		got, err := siptrust.Streams(sdpOf(lines))
		verdict.Require(t, err, siptrust.ErrMalformedSDP, says)
		assert.Nil(t, got)
		verdict.Require(t, siptrust.CheckAnswer(sdpOf(lines), sdpOf(lines)), siptrust.ErrMalformedSDP, "in the offer", says)
	}
	verdict.Require(t, siptrust.CheckAnswer(sdpOf(audio), nil), siptrust.ErrMalformedSDP, "in the answer", "empty")
}

func TestSDPAsPeopleSaveIt(t *testing.T) {
	clean := string(sdpOf("s=Büro|" + ufrag + c4 + audio + video + c6))
	want := testpki.Must(siptrust.Streams([]byte(clean)))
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
			got, err := siptrust.Streams([]byte(tt.saved))
			if tt.says != "" {
				verdict.Require(t, err, siptrust.ErrMalformedSDP, tt.says)
				return
			}
			require.NoError(t, err)
			assert.Equal(t, want, got)
			assert.True(t, sdp.SameTypes([]byte(clean), []byte(tt.saved)))
		})
	}
}

func TestUnspecified(t *testing.T) {
	for line, want := range map[string]bool{
		"IP6 0:0:0:0:0:0:0:0": true, "IP6 ::": true, "IP6 [::]": true, "IP6 ::ffff:0.0.0.0": true, "IP4 0.0.0.0": true,
		"IP6 hold.invalid": true, "IP6 Hold.INVALID.": true, "IP6 invalid": true,
		"IP6 ::1": false, "IP4 192.0.2.1": false, "IP6 notinvalid": false, "IP6 invalid.example": false,
	} {
		assert.Equal(t, want, testpki.Must(siptrust.Streams(sdpOf(audio + "c=IN " + line)))[0].Unspecified(), line)
	}
	assert.False(t, siptrust.Stream{}.Unspecified())
}

func TestSDPConnectionLine(t *testing.T) {
	for addr, want := range map[string]string{
		"192.0.2.1": "c=IN IP4 192.0.2.1", "::ffff:192.0.2.1": "c=IN IP4 192.0.2.1", "0.0.0.0": "c=IN IP4 0.0.0.0",
		"fe80::1%a\r\nm=x": "c=IN IP6 fe80::1", "::": "c=IN IP6 unspecified.invalid", "::%0": "c=IN IP6 unspecified.invalid",
	} {
		got, err := siptrust.SDPConnectionLine(ip(addr))
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.Empty(t, testpki.Must(siptrust.SDPFaults(sdpOf(audio+got))))
	}
	for _, addr := range of(netip.Addr{}, ip("233.252.0.1")) {
		_, err := siptrust.SDPConnectionLine(addr)
		require.ErrorIs(t, err, siptrust.ErrConfig)
	}
}

// plainStreams is the twin of sdp.Scanner, for a body that it accepts.
func plainStreams(body string) (streams []siptrust.Stream) {
	trim := func(s string) string {
		return strings.TrimFunc(s, func(r rune) bool { return syntax.IsPadding(r) || r == 0 || r == 0x1a })
	}
	var session siptrust.Stream
	current, own := &session, false
	for _, line := range strings.Split(body, "\n") {
		kind, value, _ := strings.Cut(trim(line), "=")
		fields := strings.FieldsFunc(trim(value), func(r rune) bool { return r == ' ' || r == '\t' })
		switch {
		case len(fields) == 0:
		case kind == "m":
			port, _, _ := strings.Cut(fields[1], "/")
			streams = append(streams, siptrust.Stream{Media: fields[0], Port: testpki.Must(strconv.Atoi(port)), Type: session.Type, Address: session.Address})
			current, own = &streams[len(streams)-1], false
		case kind == "c" && !own:
			own = true
			current.Type = map[string]siptrust.AddrType{"in ip4": siptrust.IP4, "in ip6": siptrust.IP6}[strings.Map(asciiLower, fields[0]+" "+fields[1])]
			current.Address, _, _ = strings.Cut(fields[2], "/")
		}
	}
	return streams
}

func asciiLower(r rune) rune {
	if 'A' <= r && r <= 'Z' {
		return r - 'A' + 'a'
	}
	return r
}

func FuzzSDP(f *testing.F) {
	for _, tt := range streamCases {
		f.Add(sdpOf(tt.lines), sdpOf(c4+audio+video+c6))
		f.Add(sdpOf(tt.lines+"|a=altc:1 IP6 ::1 9"), sdpOf(tt.lines))
	}
	f.Fuzz(func(t *testing.T, offer, answer []byte) {
		require.Equal(t, siptrust.ExplainAnswer(offer, answer, 0) == nil, sdp.SameTypes(offer, answer))
		streams, err := siptrust.Streams(offer)
		_, faultsErr := siptrust.SDPFaults(offer)
		require.Equal(t, err, faultsErr)
		if err != nil {
			return
		}
		for i, s := range streams {
			streams[i] = siptrust.Stream{Media: s.Media, Port: s.Port, Type: s.Type, Address: s.Address}
		}
		require.Equal(t, plainStreams(string(offer)), streams)
	})
}
