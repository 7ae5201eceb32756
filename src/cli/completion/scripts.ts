/*
 * Each script hands the words so far to `cfstore __complete`, so it never goes out of date. The answer is `files`
 * or `words`, to say whether file names fit too, and then a line for each candidate: its text, a tab, its description.
 */
export const SCRIPTS: Record<string, string> = {
  bash: `_cfstore() {
  local line=\${COMP_LINE:0:COMP_POINT} words answer candidate
  # COMP_WORDS is split at ":" and "=", which refs and options contain.
  IFS=$' \\t' read -a words <<<"$line"
  [[ $line == *[^\\\\][[:blank:]] ]] && words+=('')
  mapfile -t answer < <(cfstore __complete -- "\${words[@]:1}" 2>/dev/null)
  # Readline replaces only what follows the last of those.
  local current=\${words[-1]} kept=
  [[ $current == *[:=]* && $2 != *[:=]* ]] && kept=\${current%"\${current##*[:=]}"}
  COMPREPLY=()
  for candidate in "\${answer[@]:1}"; do
    candidate=\${candidate%%$'\\t'*}
    printf -v candidate %q "\${candidate#"$kept"}"
    COMPREPLY+=("$candidate")
  done
  [[ \${answer[0]} == files ]] && compopt -o default 2>/dev/null
  [[ \${COMPREPLY[0]} == */ ]] && compopt -o nospace 2>/dev/null
  return 0
}
complete -F _cfstore cfstore`,

  zsh: `#compdef cfstore
_cfstore() {
  local -a answer whole partial
  local line text
  answer=("\${(@f)$(cfstore __complete -- "\${(@Q)words[2,CURRENT]}" 2>/dev/null)}")
  for line in "\${(@)answer[2,-1]}"; do
    text=\${\${\${line%%$'\\t'*}//\\\\/\\\\\\\\}//:/\\\\:}
    if [[ $text == */ ]]; then partial+=("$text")
    elif [[ $line == *$'\\t' ]]; then whole+=("$text")
    else whole+=("$text:\${line#*$'\\t'}")
    fi
  done
  _describe cfstore whole -- partial -S '' && return
  [[ $answer[1] == files ]] || return
  compset -P '--[^=]#='
  _files
}
if [[ $funcstack[1] == _cfstore ]]; then _cfstore "$@"; else compdef _cfstore cfstore; fi`,

  fish: `function __cfstore_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct | string unescape)
    set -e words[1]
    set -l answer (cfstore __complete -- $words "$current" 2>/dev/null)
    string join -- \\n $answer[2..]
    if test "$answer[1]" = files
        __fish_complete_path "$current"
    end
end
complete -c cfstore -f -a '(__cfstore_complete)'`,
};
