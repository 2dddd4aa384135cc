/** Strings become text nodes, so nothing that a user stored is ever read as markup. */
export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className = '',
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  if (className !== '') made.className = className;
  made.append(...children);
  return made;
}

export function find<Found extends HTMLElement = HTMLElement>(selector: string, within: ParentNode = document): Found {
  return within.querySelector(selector) as Found;
}

export function facts(pairs: [string, string][]): HTMLElement[] {
  return pairs.map(([name, value]) => element('div', '', element('dt', '', name), element('dd', '', value)));
}

export function field(form: HTMLFormElement, name: string): HTMLInputElement {
  return find(`[name="${name}"]`, form);
}

/** Runs an action, and shows its failure in the form's output. */
export async function reporting(form: HTMLFormElement, action: () => Promise<void>): Promise<void> {
  const output = find('output', form);
  output.textContent = '';
  try {
    await action();
  } catch (error) {
    output.textContent = (error as Error).message;
  }
}

export function onSubmit(form: HTMLFormElement, action: (button: string) => Promise<void>): void {
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    void reporting(form, () => action((event.submitter as HTMLButtonElement | null)?.value ?? ''));
  });
}

/** Returns a dialog's form, and the function that opens it blank. */
export function dialogForm(selector: string): { dialog: HTMLDialogElement; form: HTMLFormElement; open(): void } {
  const dialog = find<HTMLDialogElement>(selector);
  const form = find<HTMLFormElement>('form', dialog);
  dialog.querySelector('[data-close]')?.addEventListener('click', () => dialog.close());
  const open = () => {
    form.reset();
    find('output', form).textContent = '';
    dialog.showModal();
  };
  return { dialog, form, open };
}
