package jobfile

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func parseServe(lines string) (Job, error) {
	return Parse("j.toml", []byte("kind = 'serve'\nworkers.executor = 'mlp'\n[serve]\n"+lines), 0)
}

func TestAServeJobListensOnLoopbackUnlessItHasAKey(t *testing.T) {
	for lines, want := range map[string]string{
		"":                                "127.0.0.1:0",
		"port = 80":                       "127.0.0.1:80",
		"listen = 'localhost:80'":         "127.0.0.1:80",
		"listen = '[::1]:80'":             "[::1]:80",
		"listen = ':80'\napi_key = 'key'": "0.0.0.0:80",
	} {
		job, err := parseServe(lines)
		require.NoError(t, err)
		address, err := job.Serve.Address()
		require.NoError(t, err)
		require.Equal(t, want, address.String())
	}
}

func TestAMistakeUnderServeNamesItsFixAndNeverTheKey(t *testing.T) {
	for lines, want := range map[string]string{
		"listen = '0.0.0.0:80'":             "set serve.api_key",
		"listen = ':80'":                    "set serve.api_key",
		"listen = '[::]:80'":                "set serve.api_key",
		"listen = '192.0.2.1:80'":           "set serve.api_key",
		"listen = '8000'":                   "an IP address and a port",
		"listen = 'model.example.org:80'":   "an IP address and a port",
		"listen = '127.0.0.1:70000'":        "an IP address and a port",
		"listen = '127.0.0.1:80'\nport = 1": "remove serve.port",
		"port = -1":                         "from 0 to 65535",
		"api_key = 'top secret'":            "without spaces",
		"hosts = ['https://example.org']":   "no scheme, port or wildcard",
		"hosts = ['example.org:80']":        "no scheme, port or wildcard",
		"ready_path = 'health'":             `start with "/"`,
		"ready_path = '/100%'":              "the path of a URL",
		"stall = '1ms'":                     `at least "1s"`,
	} {
		_, err := parseServe(lines)
		require.ErrorContains(t, err, want, lines)
		require.NotContains(t, err.Error(), "secret")
	}
}
