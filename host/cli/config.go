package cli

import (
	"cmp"
	"encoding"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/go-viper/mapstructure/v2"
	"github.com/knadh/koanf/providers/confmap"
	"github.com/knadh/koanf/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
	"github.com/hypha-host/hypha/sdk"
)

// settings are the keys of a host's config file.
type settings struct {
	State      string    `toml:"state"`
	Name       string    `toml:"name"`
	Label      labels    `toml:"label"`
	Roles      words     `toml:"roles"`
	Listen     words     `toml:"listen"`
	Peer       words     `toml:"peer"`
	Announce   words     `toml:"announce"`
	Join       string    `toml:"join"`
	Open       bool      `toml:"open"`
	Client     bool      `toml:"client"`
	Rendezvous string    `toml:"rendezvous"`
	Datasets   string    `toml:"datasets"`
	HTTP       string    `toml:"http"`
	LogLevel   logLevel  `toml:"log_level"`
	LogFormat  logFormat `toml:"log_format"`

	Submitters       words `toml:"submitters"`
	SubmittersMaySet words `toml:"submitters_may_set"`

	Plugins string                    `toml:"plugins"`
	Arbiter string                    `toml:"arbiter"`
	Plugin  map[string]map[string]any `toml:"plugin"`

	Price  float64           `toml:"price"`
	CPU    float64           `toml:"cpu"`
	Memory tomlfile.Size     `toml:"memory"`
	GPUs   deviceList        `toml:"gpus"`
	Drain  tomlfile.Duration `toml:"drain"`

	Cache       tomlfile.Size     `toml:"cache"`
	MaxPatience tomlfile.Duration `toml:"max_patience"`

	AllowCommands bool                     `toml:"allow_commands"`
	FetchHosts    words                    `toml:"fetch_hosts"`
	TaskEnv       words                    `toml:"task_env"`
	TaskPaths     []string                 `toml:"task_paths"`
	TaskDisk      tomlfile.Size            `toml:"task_disk"`
	Executors     map[string]namedExecutor `toml:"executors"`
	Private       map[string]privateFolder `toml:"private"`
}

type privateFolder struct {
	Path       string   `toml:"path"`
	Schedulers []string `toml:"schedulers"`
}

type namedExecutor struct {
	Plugin  string            `toml:"plugin"`
	Command []string          `toml:"command"`
	Env     map[string]string `toml:"env"`
}

// words is a list that may also be written as one string with commas, as on the
// command line.
type words []string

func (w *words) UnmarshalText(text []byte) error {
	*w = strings.FieldsFunc(string(text), func(r rune) bool { return r == ',' || r == ' ' })
	return nil
}

// labels are a table, or KEY=VALUE pairs with commas, as on the command line.
type labels map[string]string

func (l *labels) UnmarshalText(text []byte) error {
	*l = labels{}
	for pair := range strings.SplitSeq(string(text), ",") {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return fmt.Errorf("%q is not KEY=VALUE, such as site=lab", pair)
		}
		(*l)[strings.TrimSpace(key)] = strings.TrimSpace(value)
	}
	return nil
}

// A deviceList is like words, but a number in it needs no quotes.
type deviceList []any

func (l *deviceList) UnmarshalText(text []byte) error {
	var names words
	err := names.UnmarshalText(text)
	*l = deviceList{}
	for _, name := range names {
		*l = append(*l, name)
	}
	return err
}

// names is nil only if the list was never given.
func (l deviceList) names() []string {
	if l == nil {
		return nil
	}
	names := make([]string, len(l))
	for i, entry := range l {
		names[i] = fmt.Sprint(entry)
	}
	return names
}

// A logLevel is a slog.Level whose error names the choices.
type logLevel struct{ slog.Level }

func (l *logLevel) UnmarshalText(text []byte) error {
	if l.Level.UnmarshalText(text) != nil {
		return fmt.Errorf("%q is not a log level; use debug, info, warn or error", text)
	}
	return nil
}

// A logFormat is text unless it is json.
type logFormat struct{ json bool }

func (f *logFormat) UnmarshalText(text []byte) error {
	if f.json = string(text) == "json"; !f.json && string(text) != "text" {
		return fmt.Errorf("%q is not a log format; use text or json", text)
	}
	return nil
}

const defaultStateHelp = "~/.local/state/hypha"

func defaultState() string {
	if dir := os.Getenv("XDG_STATE_HOME"); dir != "" {
		return filepath.Join(dir, "hypha")
	}
	home, _ := os.UserHomeDir() // without one, the folder is relative
	return filepath.Join(home, ".local", "state", "hypha")
}

// loadSettings reads defaults, then the file, then HYPHA_* variables, then
// flags. Each layer is checked by itself, so that an error names its source.
func loadSettings(cmd *cobra.Command) (settings, error) {
	k := koanf.New("\x00") // the names of plugins and executors may hold dots
	var s settings
	layer := func(values map[string]any) error {
		if err := k.Load(confmap.Provider(values, ""), nil); err != nil {
			return err
		}
		s = settings{}
		return k.UnmarshalWithConf("", &s, koanf.UnmarshalConf{Tag: "toml", DecoderConfig: &mapstructure.DecoderConfig{
			WeaklyTypedInput: true, DecodeHook: mapstructure.ComposeDecodeHookFunc(
				mapstructure.DecodeHookFuncType(numberAsText), mapstructure.TextUnmarshallerHookFunc(), mapstructure.StringToSliceHookFunc(","))}})
	}
	defaults := map[string]any{"state": defaultState(), "drain": "1m", "log_level": "info", "task_disk": "100GiB", "cache": "20GiB", "max_patience": "10m"}
	if err := layer(defaults); err != nil {
		return s, err
	}
	if path := cmp.Or(flagText(cmd, "config"), os.Getenv("HYPHA_CONFIG")); path != "" {
		values, err := tomlfile.Read(tomlfile.ExpandHome(path), new(settings))
		if err != nil {
			return s, err
		}
		if err := layer(anchorPaths(values, filepath.Dir(tomlfile.ExpandHome(path)))); err != nil {
			return s, fmt.Errorf("%s: %w", path, rootCause(err))
		}
	}
	keys := tomlfile.Keys(s)
	for _, key := range keys {
		name := "HYPHA_" + strings.ToUpper(key)
		if value := os.Getenv(name); value != "" && key != "plugin" && key != "executors" && key != "private" {
			if err := layer(map[string]any{key: value}); err != nil {
				return s, fmt.Errorf("%s is %q: %w", name, value, rootCause(err))
			}
		}
	}
	var err error
	cmd.Flags().Visit(func(f *pflag.Flag) {
		key := strings.ReplaceAll(f.Name, "-", "_")
		// A demo's --label names a column, and only a host's may be repeated.
		list, repeated := f.Value.(pflag.SliceValue)
		if err != nil || !slices.Contains(keys, key) || key == "label" && !repeated {
			return
		}
		var value any = f.Value.String()
		if repeated {
			if value = list.GetSlice(); key == "label" {
				value = strings.Join(list.GetSlice(), ",")
			}
		}
		if err = layer(map[string]any{key: value}); err != nil {
			err = usagef("--%s: %w", f.Name, rootCause(err))
		}
	})
	// A variable's ~ may have been in quotes, or in a unit file.
	for _, path := range []*string{&s.State, &s.Plugins, &s.Datasets} {
		*path = tomlfile.ExpandHome(*path)
	}
	return s, err
}

// numberAsText hands a bare number to a type that has a unit, for which 0 needs none.
func numberAsText(_, to reflect.Type, value any) (any, error) {
	if _, ok := reflect.New(to).Interface().(encoding.TextUnmarshaler); ok {
		switch value.(type) {
		case int64, float64:
			return fmt.Sprint(value), nil
		}
	}
	return value, nil
}

// rootCause strips the decoder's account of where in a map it was.
func rootCause(err error) error {
	for {
		switch e := err.(type) { //nolint:errorlint // this walks the chain itself
		case interface{ Unwrap() []error }:
			err = e.Unwrap()[0]
		case interface{ Unwrap() error }:
			if e.Unwrap() == nil {
				return err
			}
			err = e.Unwrap()
		default:
			return err
		}
	}
}

// anchorPaths makes the paths in a file relative to that file.
func anchorPaths(values map[string]any, dir string) map[string]any {
	anchor := func(value any) any {
		path, _ := value.(string)
		if expanded := tomlfile.ExpandHome(path); expanded != path {
			return expanded
		} else if path == "" || filepath.IsAbs(path) {
			return value
		}
		absolute, _ := filepath.Abs(filepath.Join(dir, strings.ReplaceAll(path, `\`, "/")))
		return absolute
	}
	for _, key := range []string{"state", "plugins", "datasets"} {
		if value, ok := values[key]; ok {
			values[key] = anchor(value)
		}
	}
	paths, _ := values["task_paths"].([]any)
	for i := range paths {
		paths[i] = anchor(paths[i])
	}
	folders, _ := values["private"].(map[string]any)
	for _, folder := range folders {
		if table, _ := folder.(map[string]any); table["path"] != nil {
			table["path"] = anchor(table["path"])
		}
	}
	executors, _ := values["executors"].(map[string]any)
	for _, executor := range executors {
		table, _ := executor.(map[string]any)
		command, _ := table["command"].([]any)
		for i, word := range command {
			if text, _ := word.(string); strings.HasPrefix(text, "./") || strings.HasPrefix(text, "../") {
				command[i] = anchor(word)
			}
		}
	}
	return values
}

// stateDir returns the folder of the host that a command is about.
func stateDir(cmd *cobra.Command) (string, error) {
	s, err := loadSettings(cmd)
	return s.State, err
}

// host returns the host that s describes, without a logger.
func (s settings) host(stock []sdk.Plugin) host.Config {
	cfg := host.Config{
		StateDir: s.State, Roles: s.Roles, Listen: s.Listen, Peers: s.Peer, Announce: s.Announce,
		Join: s.Join, Open: s.Open, Client: s.Client, Rendezvous: s.Rendezvous, Datasets: s.Datasets, HTTP: s.HTTP,
		Name: s.Name, Labels: s.Label, Version: version().Version, Submitters: s.Submitters, SubmittersMaySet: s.SubmittersMaySet,
		Stock: stock, Plugins: s.Plugins, PluginSettings: s.Plugin, Arbiter: s.Arbiter,
		CPU: s.CPU, Memory: s.Memory.Bytes, GPUs: s.GPUs.names(), Price: s.Price,
		Cache: cmp.Or(s.Cache.Bytes, -1), MaxPatience: cmp.Or(s.MaxPatience.Duration, -1), Drain: cmp.Or(s.Drain.Duration, -1),
		Grants: host.Grants{
			AllowCommands: s.AllowCommands, FetchHosts: s.FetchHosts, TaskEnv: s.TaskEnv, TaskPaths: s.TaskPaths,
			TaskDisk: s.TaskDisk.Bytes, Executors: map[string]host.Executor{}, Private: map[string]host.Private{},
		},
	}
	for name, folder := range s.Private {
		cfg.Grants.Private[name] = host.Private(folder)
	}
	for name, e := range s.Executors {
		cfg.Grants.Executors[name] = host.Executor(e)
	}
	return cfg
}
