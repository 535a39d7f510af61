// Calls that could only wait for each other for ever fail with CALL_CYCLE, and the message names the chain.
import { Agent, action, connect } from "lyceum";

class Author extends Agent {
  submit = action((editor) => editor.review(this.self()));
  clarify = action(() => "see figure 2");
}

class Editor extends Agent {
  review = action((author) => author.clarify());
}

const manager = await connect({ embedded: true });
const editor = await manager.launch(Editor);

// `submit` holds this author's only slot, so `clarify` could never start.
const busy = await manager.launch(Author, { maxConcurrency: 1 });
await busy.submit(editor).catch((error) => console.log(error.code, error.message.match(/\w+\/\w+/g)));

const free = await manager.launch(Author);
console.log(await free.submit(editor));
await manager.close();

// Output:
// CALL_CYCLE [ 'Author/submit', 'Editor/review', 'Author/clarify' ]
// see figure 2
