"""A window of 6 × 6 buttons that fills the screen. It prints what is done to them."""

import tkinter

SIDE = 6


def say(*words):
    print(*words, flush=True)


root = tkinter.Tk()
root.geometry(f"{root.winfo_screenwidth()}x{root.winfo_screenheight()}+0+0")
for number in range(SIDE**2):
    row, column = divmod(number, SIDE)
    button = tkinter.Button(root, text=number)
    button.place(relx=column / SIDE, rely=1 - (row + 1) / SIDE, relwidth=1 / SIDE, relheight=1 / SIDE)
    button.bind("<ButtonPress-1>", lambda event, number=number: say("down", number, event.x_root, event.y_root))
    button.bind("<ButtonRelease-1>", lambda event, number=number: say("up", number, event.x_root, event.y_root))
root.wait_visibility()
root.update()
say("ready")
root.mainloop()
