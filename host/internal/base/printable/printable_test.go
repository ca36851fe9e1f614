package printable

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const hostile = "größe\x1b[2J\u009b\u202e\r\n\tend"

func TestControlCharactersNeverPass(t *testing.T) {
	require.Equal(t, "größe [2J     end", Brief(hostile))
	require.Equal(t, `größe\x1b[2J\x9b\x202e\x0d\x0a\x09end`, Line(hostile))
	require.Equal(t, `größe\x1b[2J\x9b\x202e\x0d`+"\n\tend", Lines(hostile))
}

func TestBriefCutsBetweenCharacters(t *testing.T) {
	require.Equal(t, strings.Repeat("ö", maxBrief), Brief(strings.Repeat("ö", 2*maxBrief)))
}

func TestEscapedJSONDecodesToTheSameValue(t *testing.T) {
	encoded, err := json.Marshal(hostile)
	require.NoError(t, err)
	require.Equal(t, `"größe\u001b[2J\u009b\u202e\r\n\tend"`, JSON(encoded))
	var decoded string
	require.NoError(t, json.Unmarshal([]byte(JSON(encoded)), &decoded))
	require.Equal(t, hostile, decoded)
}
