package sdp_test

import (
	"bytes"
	"fmt"
	"mime/multipart"
	"net/textproto"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

const offer = "v=0\r\nm=audio 4000 RTP/AVP 0\r\nc=IN IP4 (null)\r\n"

// expand reads "|" as a line end, "SDP" as a part that holds the offer, and "ISUP" as one that would spoil it.
func expand(body string) []byte {
	return []byte(strings.NewReplacer("|", "\r\n", "SDP", "Content-Type: application/sdp\r\n\r\n"+offer, "OFFER", offer,
		"ISUP", "Content-Type: application/ISUP;version=itu-t92+\r\n\r\n\x01\r\x00\nm=video 1 x\nc=?\nv=0\n --b\n--bb").Replace(body))
}

func nested(depth int) string {
	if depth == 1 {
		return "--1|SDP|--1--"
	}
	return fmt.Sprintf("--%d|Content-Type: multipart/mixed;| boundary=\"%d\"||%s|--%[1]d--", depth, depth-1, nested(depth-1))
}

func TestOnlyTheSDPPartIsRead(t *testing.T) {
	for name, text := range map[string]string{
		"first":                            "--b|SDP|--b|ISUP|--b--|",
		"last":                             "--b|ISUP|--b |SDP|--b--",
		"text around":                      "A message.|c=?|--b|SDP|--b--|m=video 1 x|--b|SDP",
		"a rule in the preamble":           "-- a preamble --|--b|SDP|--b|Content-Type: text/plain||m=video 1 x|--b--",
		"two rules, and no end":            "-----|-------|--b|X: y|SDP|--b|ISUP",
		"a rule, and no end":               "-----|--b|X: y|SDP|--b|ISUP",
		"hyphens in a part":                "--b|X: y||--c|--b|SDP|--b--",
		"nested, and no end":               "--2|Content-Type: multipart/mixed;boundary=1||--1|ISUP|--1--|--2|SDP",
		"a header in the preamble":         "Content-Type: multipart/mixed|--|--b|SDP|--b|ISUP",
		"a part that starts with text":     "--b||text|--c|Content-Type: text/plain|--b|SDP|--b--",
		"an untyped part last":             "--b|SDP|--b||m=video 1 x|--b--",
		"a header that looks like SDP":     "--b|m=video 1 x|SDP|--b--",
		"a header that is folded by a tab": "--b|X: y|\tContent-Type: text/plain|Content-Type: application/sdp|Y: z||OFFER--b--",
		"a byte order mark":                "\ufeff--b|SDP|--b|ISUP|--b--",
		"no closing delimiter":             "--b|ISUP|--b|SDP",
		"beside an untyped part":           "--b||m=video 1 x|--b|SDP|--b--",
		"other spellings":                  "--b\nX: y\n c: z\nc :\n\tApplication/Sdp ; a=b\n\nOFFER\n--b--",
		"beside early media":               "--b|Content-Disposition: early-session|SDPm=video 1 x|--b|Content-Disposition: Session;handling=required|SDP|--b--",
		"early media alone":                "--b|Content-Disposition: early-session|SDP|--b--",
		"nested":                           nested(4),
		"a rule above plain text":          "-----|OFFER",
		"a delimiter within it":            "|OFFER--b|Content-Type: text/plain|",
	} {
		t.Run(name, func(t *testing.T) {
			body := expand(text)
			require.Len(t, testpki.Must(siptrust.Streams(body)), 1)
			require.NoError(t, siptrust.CheckAnswer(body, []byte(offer)))
			faults := testpki.Must(siptrust.SDPFaults(body))
			require.Len(t, faults, 1)
			assert.Equal(t, "c=IN IP4 (null)\r", strings.Split(string(body), "\n")[faults[0].Line-1])
		})
	}
}

func TestMultipartRefusals(t *testing.T) {
	for text, says := range map[string]string{
		"--b|ISUP|--b--": "no application/sdp part",
		"--b|Content-Type: text/plain||OFFER|--b--": "no application/sdp part",
		"--b|SDP|--b|SDP|--b--":                     "more than one",
		"--b|SDPa=\rm=video 1 x|--b--":              "a CR with no LF",
		"--a|SDP|--a--|--b|SDP|--b--":               "more than one",
		nested(5):                                   "nested",
	} {
		_, err := siptrust.Streams(expand(text))
		verdict.Require(t, err, siptrust.ErrMalformedSDP, says)
	}
}

// FuzzMultipart has mime/multipart write a body, which must read as its SDP part does.
func FuzzMultipart(f *testing.F) {
	f.Add([]byte(offer), expand("ISUP"), true)
	f.Add([]byte("v=0\nm=a 1"), expand(nested(3)), false)
	f.Fuzz(func(t *testing.T, sdp, other []byte, sdpFirst bool) {
		_, _ = siptrust.Streams(other) // anything must be survived
		want, err := siptrust.Streams(sdp)
		if err != nil || !bytes.HasPrefix(sdp, []byte("v=")) || bytes.HasSuffix(sdp, []byte("\r")) || len(sdp)+len(other) > 200<<10 {
			return
		}
		var body bytes.Buffer
		w := multipart.NewWriter(&body)
		for _, isSDP := range []bool{sdpFirst, !sdpFirst} {
			kind, content := "application/isup", other
			if isSDP {
				kind, content = "application/sdp", sdp
			}
			testpki.Must(testpki.Must(w.CreatePart(textproto.MIMEHeader{"Content-Type": {kind}})).Write(content))
		}
		require.NoError(t, w.Close())
		require.Equal(t, want, testpki.Must(siptrust.Streams(body.Bytes())))
	})
}
