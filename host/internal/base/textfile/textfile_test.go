package textfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

func clean(raw string, opts Options) (string, error) {
	text, err := io.ReadAll(NewReader(strings.NewReader(raw), opts))
	return string(text), err
}

func TestEverySavedFormGivesTheCleanText(t *testing.T) {
	// The line's length is odd, so chunks end at every place in it.
	const line = "name = \"Größe 🍄\"\n"
	for _, want := range []string{"a\n", line, strings.Repeat(line+"\n", 70_000)} {
		for _, e := range []Encoding{unicode.UTF8, utf16LE, utf16BE, utf32LE, utf32BE} {
			for _, form := range []struct{ mark, lineEnd, tail string }{{"", "\r\n", ""}, {"\uFEFF", "\r", ""}, {"\uFEFF\uFEFF", "\n", "\x1a"}} {
				raw, err := e.NewEncoder().String(form.mark + strings.ReplaceAll(want, "\n", form.lineEnd) + form.tail)
				require.NoError(t, err)
				got, err := clean(raw, Options{})
				require.NoError(t, err)
				require.True(t, got == want, "%v %q: got %.60q", e, form, got)
			}
		}
	}
}

func TestLineEndSplitBetweenChunksIsOneLineEnd(t *testing.T) {
	for n := chunkSize - 4; n < chunkSize+2; n++ {
		got, err := clean(strings.Repeat("x", n)+"\r\nend", Options{})
		require.NoError(t, err)
		require.Equal(t, "\nend", got[n:])
	}
}

func TestCodePageIsNeverGuessedSilently(t *testing.T) {
	const raw = "a\r\nGr\xf6\xdfe"
	_, err := clean(raw, Options{})
	require.ErrorIs(t, err, ErrNotUTF8)
	require.ErrorContains(t, err, "line 2")

	var told []int
	guess := Options{OnLegacy: func(line int) { told = append(told, line) }}
	got, err := clean(raw, guess)
	require.NoError(t, err)
	require.Equal(t, "a\nGröße", got)
	require.Equal(t, []int{2}, told)

	_, err = clean("ö"+raw, guess)
	require.ErrorIs(t, err, ErrNotUTF8, "a file that mixes encodings has no right reading")

	cyrillic, err := Lookup("windows-1251")
	require.NoError(t, err)
	got, err = clean("\xe4\xe0", Options{Encoding: cyrillic})
	require.NoError(t, err)
	require.Equal(t, "да", got)
}

func TestReadNamesTheFileAndTheCause(t *testing.T) {
	path := filepath.Join(t.TempDir(), "job.toml")
	for cause, raw := range map[string]string{"too large": strings.Repeat("x", 11), "NUL byte": "a\x00\x00bc", "UTF-8": "\xe9"} {
		require.NoError(t, os.WriteFile(path, []byte(raw), 0o600))
		_, err := Read(path, 10)
		require.ErrorContains(t, err, path)
		require.ErrorContains(t, err, cause)
	}
}

func TestReadFailureIsNotTakenForTheEnd(t *testing.T) {
	_, err := io.ReadAll(NewReader(iotest.TimeoutReader(strings.NewReader("abc")), Options{}))
	require.True(t, errors.Is(err, iotest.ErrTimeout), "got %v", err)
}
