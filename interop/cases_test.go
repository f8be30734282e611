package interop

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

// samples returns a folder of public samples. Unlike a peer, they cannot be
// installed, so CI may lack them.
func samples(t *testing.T, kind string) string {
	t.Helper()
	dir := os.Getenv("SIPTRUST_CASES")
	if dir == "" {
		t.Skip("needs SIPTRUST_CASES, a folder of public samples")
	}
	return filepath.Join(dir, kind)
}

func expectedRows(dir string) (rows [][]string) {
	for _, row := range strings.Split(strings.TrimSpace(string(read(dir, "expected.tsv"))), "\n")[1:] {
		rows = append(rows, strings.Split(strings.TrimSpace(row), "\t"))
	}
	return rows
}

// cases returns a folder of samples, and what is expected of each file.
func cases(t *testing.T, kind string) (dir string, expected map[string]string) {
	t.Helper()
	dir, expected = samples(t, kind), map[string]string{}
	for _, row := range expectedRows(dir) {
		expected[row[0]] = row[1]
	}
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	require.Len(t, expected, len(files)-1, "a row for each file")
	return dir, expected
}

func TestPublicCertificates(t *testing.T) {
	dir, expected := cases(t, "certs")
	for file, want := range expected {
		t.Run(file, func(t *testing.T) {
			block, _ := pem.Decode(read(dir, file))
			require.NotNil(t, block)
			cert, err := x509.ParseCertificate(block.Bytes)
			require.NoError(t, err)
			var got []string
			for _, id := range siptrust.Identities(cert) {
				got = append(got, id.Domain)
			}
			assert.Equal(t, want, cmp.Or(strings.Join(got, " "), "-"))
		})
	}
}

func TestPublicSDP(t *testing.T) {
	dir, expected := cases(t, "sdp")
	for file, want := range expected {
		t.Run(file, func(t *testing.T) {
			body := read(dir, file)
			streams, err := siptrust.Streams(body)
			require.NoError(t, err)
			var got []string
			for _, s := range streams {
				got = append(got, fmt.Sprintf("%s:%d:%v", s.Media, s.Port, s.Type))
			}
			assert.Equal(t, want, cmp.Or(strings.Join(got, " "), "-"))

			if name, ok := strings.CutSuffix(file, ".offer.sdp"); ok {
				answer := read(dir, name+".answer.sdp")
				err := siptrust.CheckAnswer(body, answer)
				if strings.HasPrefix(name, "rfc8839") {
					require.ErrorContains(t, err, "ExceptICE")
					err = siptrust.CheckAnswer(body, answer, siptrust.ExceptICE)
				}
				require.NoError(t, err)
			}
		})
	}
}
