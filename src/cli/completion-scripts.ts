import type { Command, CommandData } from "./command.ts";

type Commands = [string, Command][];

function flagsOf({ args }: Command): { name: string; choices: string[]; takesValue: boolean }[] {
  return Object.entries(args)
    .filter(([, { type }]) => type !== "positional")
    .map(([name, flag]) => ({
      name,
      choices: flag.type === "enum" ? (flag.options ?? []) : [],
      takesValue: flag.type !== "boolean",
    }));
}

function forBash(commands: Commands): string {
  const choices = commands.flatMap(([command, definition]) =>
    flagsOf(definition).flatMap(({ name, choices }) =>
      choices.length > 0 ? [`    "${command} --${name} "*) words="${choices.join(" ")}" ;;\n`] : [],
    ),
  );
  const flags = commands.map(([command, definition]) => {
    return `    "${command} "*" -"*) words="${flagsOf(definition)
      .map(({ name }) => `--${name}`)
      .join(" ")} --help" ;;\n`;
  });
  return `_blockdomains() {
  local current=\${COMP_WORDS[COMP_CWORD]} words=
  case "\${COMP_WORDS[1]} \${COMP_WORDS[COMP_CWORD - 1]} $current" in
${choices.join("")}${flags.join("")}  esac
  [ "$COMP_CWORD" = 1 ] && words="${commands.map(([name]) => name).join(" ")}"
  COMPREPLY=($(compgen -W "$words" -- "$current"))
}
complete -o default -F _blockdomains blockdomains
complete -W "start stop reload restart status" blockdomainsctl
`;
}

function forZsh(commands: Commands): string {
  const cases = commands.map(([command, definition]) => {
    const specs = flagsOf(definition).map(({ name, choices, takesValue }) => {
      return `'*--${name}${takesValue ? `:${name}:${choices.length > 0 ? `(${choices.join(" ")})` : "_files"}` : ""}'`;
    });
    return `  ${command}) _arguments ${[...specs, "'*:file:_files'"].join(" ")} ;;\n`;
  });
  const names = commands.map(([name]) => name).join(" ");
  return `#compdef blockdomains\nif (( CURRENT == 2 )); then compadd ${names}; return; fi\ncase $words[2] in\n${cases.join("")}esac\n`;
}

function forFish(commands: Commands): string {
  const lines = commands.flatMap(([command, definition]) => [
    `complete -c blockdomains -f -n __fish_use_subcommand -a ${command} -d ${JSON.stringify(definition.meta.description)}`,
    ...flagsOf(definition).map(({ name, choices, takesValue }) => {
      const value = choices.length > 0 ? ` -x -a "${choices.join(" ")}"` : takesValue ? " -r" : "";
      return `complete -c blockdomains -n "__fish_seen_subcommand_from ${command}" -l ${name}${value}`;
    }),
  ]);
  return `${lines.join("\n")}\n`;
}

/** Made from the commands' own definitions, so they cannot fall behind. */
export async function makeCompletions({
  loadVisibleCommands,
}: CommandData): Promise<Record<"bash" | "zsh" | "fish", string>> {
  const commands = await loadVisibleCommands();
  return { bash: forBash(commands), zsh: forZsh(commands), fish: forFish(commands) };
}
