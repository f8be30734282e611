package armor_test

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/pem"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/armor"
)

var (
	short = "\x30\x1e\x30\x03\x06\x01\x01" + strings.Repeat("x", 25)
	long  = "\x30\x81\x80" + strings.Repeat(" ", 0x80)
	clean = inPEM("A", short) + inPEM("B 2", long)
)

func inPEM(label, der string) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: []byte(der)}))
}

func values(file string) (ders []string, err error) {
	blocks, err := armor.Split([]byte(file))
	for _, block := range blocks {
		der, err := block.DER()
		if err != nil {
			return nil, err
		}
		ders = append(ders, string(der))
	}
	return ders, err
}

func TestReadsFilesAsPeopleSaveThem(t *testing.T) {
	wide := func(order binary.ByteOrder) string {
		data, err := binary.Append(nil, order, utf16.Encode([]rune("\ufeff"+clean)))
		require.NoError(t, err)
		return string(data)
	}
	for name, file := range map[string]string{
		"PEM":           clean,
		"DER":           short + long + "\r\n",
		"base64":        "\ufeff" + base64.StdEncoding.EncodeToString([]byte(short+long)),
		"PEM in base64": base64.StdEncoding.EncodeToString([]byte(clean)) + "\n",
		"text around":   "0é\n-------\n" + clean + "-----",
		"CRLF":          strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":            strings.ReplaceAll(clean, "\n", "\r"),
		"indented":      strings.ReplaceAll(clean, "\n", " \n\t\u00a0"),
		"from JSON":     `{"a":"` + strings.ReplaceAll(clean, "\n", `\r\n`) + `"}`,
		"joined":        strings.ReplaceAll(clean, "-\n-", "--"),
		"a BOM on each": strings.ReplaceAll(clean, "-----BEGIN", "\ufeff-----BEGIN"),
		"UTF-16LE":      wide(binary.LittleEndian),
		"UTF-16BE":      wide(binary.BigEndian),
	} {
		got, err := values(file)
		require.NoError(t, err, name)
		assert.Equal(t, []string{short, long}, got, name)
	}
}

func TestRefusesDamage(t *testing.T) {
	for file, says := range map[string]string{
		"\ufeff\n":                           "empty",
		"MIGAAAAA!":                          "neither PEM nor DER",
		"!":                                  "neither PEM nor DER",
		"0":                                  "neither PEM nor DER",
		"0 is text":                          "neither PEM nor DER",
		"a\x81":                              "neither PEM nor DER",
		"-----END A----------END A-----":     "a PEM A block is cut short",
		"-----BEGIN A----------BEGIN A-----": "a PEM A block is cut short",
		"abcd":                               "neither PEM nor DER",
		clean[1:]:                            "a PEM A block is cut short",
		clean + "-----B":                     "line is damaged",
		clean[:len(clean)-2]:                 "line is damaged",
		clean[:len(clean)-30]:                "a PEM B 2 block is cut short",
		"-----BEGIN C-----" + clean:          "a PEM C block is cut short",
		strings.Replace(clean, "END A", "END C", 1): "a PEM A block is cut short",
		strings.Replace(clean, "MB", "M!", 1):       "illegal base64",
	} {
		_, err := values(file)
		assert.ErrorContains(t, err, says, file)
	}
}

func TestPaddingIsOneValue(t *testing.T) {
	for _, padding := range []string{strings.Repeat("\x00", 999), strings.Repeat("\x30\x00", 999), long[:99]} {
		got, err := values(long + short + padding)
		require.NoError(t, err)
		assert.Equal(t, []string{long, short, padding}, got)
	}
}

func FuzzSplit(f *testing.F) {
	f.Add([]byte(clean))
	f.Add([]byte(short + long[:9]))
	f.Fuzz(func(t *testing.T, file []byte) {
		before := string(file)
		blocks, err := armor.Split(file)
		require.Equal(t, err == nil, len(blocks) > 0)
		for _, block := range blocks {
			_, _ = block.DER() // it may be damaged
		}
		require.Equal(t, before, string(file), "the caller's bytes are left alone")

		got, err := values(inPEM("X", before))
		require.NoError(t, err)
		require.Equal(t, []string{before}, got)
	})
}
