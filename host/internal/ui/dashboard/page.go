package dashboard

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"fmt"
	"strings"
)

//go:embed web
var web embed.FS

// asset drops carriage returns, as a browser does before it checks a digest.
func asset(name string) string {
	text, err := web.ReadFile("web/" + name)
	if err != nil {
		panic(err) // the names are constants
	}
	return strings.ReplaceAll(string(text), "\r", "")
}

// render makes one self-contained page, whose script ends with the file main.
// Its policy allows that very script and style, what allow adds, and no way to
// turn text into markup. data comes from json.Marshal, which escapes "<".
func render(main, allow string, data []byte) (page []byte, policy string) {
	style, script := asset("style.css"), asset("dom.js")+asset("format.js")+asset("charts.js")+asset("job.js")+asset(main)
	policy = fmt.Sprintf("default-src 'none'; script-src %s; style-src %s; img-src data:; %s; "+
		"base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'", digest(script), digest(style), allow)
	fill := strings.NewReplacer("{{policy}}", policy, "{{style}}", style, "{{script}}", script, "{{data}}", string(data))
	return []byte(fill.Replace(asset("page.html"))), policy
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
