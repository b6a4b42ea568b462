!> Finds out whether the rates jump inside a step. The derivatives of a frozen step miss how such a jump moves, so an
!> iterate could pass for optimal when it is not.
module dynowrap_shooting_switches
   use dynowrap_graph, only: operand_count
   use dynowrap_kinds, only: wp
   use dynowrap_operations, only: op_equal, op_floor, op_input, op_less, op_less_equal, op_lookup
   use dynowrap_shooting_iterate, only: cuts_t
   use dynowrap_status, only: status_ok
   use dynowrap_tape, only: tape_t
   use dynowrap_traced_model, only: traced_model_t
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: is_in_use

   integer, parameter :: bisections = 44             !! To 1e-13 of a step, over which smooth rates barely change.
   real(wp), parameter :: margin = 1.0e-9_wp         !! Of a step. A switch at its very end is a breakpoint's.
   real(wp), parameter :: least_jump = 1.0e-5_wp     !! Relative. A smaller one is a kink, or too small to mislead.
   !> A switch lies on a node already if it is within the rounding of the time, or this share of the horizon.
   real(wp), parameter :: time_noise = 16*epsilon(1.0_wp), closest = 1.0e-12_wp
   integer, parameter :: switching(*) = [op_less, op_less_equal, op_equal, op_floor, op_lookup]

   type, public :: switches_t
      integer, private :: n = 0
      logical, allocatable, private :: is_timed(:)  !! Whether no unknown moves it.
      type(tape_t), private :: tape
   contains
      procedure :: start, first_jump, timed_cuts
   end type switches_t
contains
   subroutine start(self, model, n, status)
      class(switches_t), intent(out) :: self
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: n  !! The unknowns are its first inputs.
      integer, intent(out) :: status
      logical :: is_switch(maxval(model%outputs))
      integer :: k

      is_switch = is_in_use(model)
      do k = 1, size(is_switch)
         if (all(model%graph%nodes(k)%op /= switching)) is_switch(k) = .false.
      end do
      self%n = count(is_switch)
      status = status_ok
      if (self%n == 0) return
      self%is_timed = .not. pack(is_moved(model, n, size(is_switch)), is_switch)
      call self%tape%lay_out(model%graph, pack([(k, k=1, size(is_switch))], is_switch), .false., status)
   end subroutine start

   !> Which of the first nodes of a model's graph depend on its first n inputs.
   pure function is_moved(model, n, nodes)
      type(traced_model_t), intent(in) :: model
      integer, intent(in) :: n, nodes
      logical :: is_moved(nodes)
      integer :: k, operands(3)

      do k = 1, nodes
         associate (node => model%graph%nodes(k))
            operands = [node%a, node%b, node%c]
            is_moved(k) = (node%op == op_input .and. node%a <= n) .or. any(is_moved(operands(:operand_count(node%op))))
         end associate
      end do
   end function is_moved

   !> Which nodes of a model's graph its outputs depend on.
   pure function is_in_use(model)
      type(traced_model_t), intent(in) :: model
      logical, allocatable :: is_in_use(:)
      integer :: uses(maxval(model%outputs)), k

      uses = 0
      do k = 1, size(model%outputs)
         uses(model%outputs(k)) = 1
      end do
      call model%graph%mark_operands(uses)
      is_in_use = uses > 0
   end function is_in_use

   !> The first step of the point evaluated last in which the rates jump at a time that unknowns move, or 0.
   integer function first_jump(self, program, sizes) result(step)
      class(switches_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: sizes(:)  !! Of the states and of the cost.
      real(wp), dimension(size(sizes)) :: left, right
      real(wp) :: before(self%n), after(self%n), low, high
      integer :: which, status

      if (self%n > 0 .and. .not. program%discrete) then
         do step = 1, program%nodes - 1
            call self%tape%run(on_chord(program, step, margin), before)
            call self%tape%run(on_chord(program, step, 1 - margin), after)
            do which = 1, self%n
               if (before(which) == after(which) .or. self%is_timed(which)) cycle
               call bracket(self, program, step, which, before(which), low, high)
               call program%steps%model%evaluate(on_chord(program, step, low), left, status)
               call program%steps%model%evaluate(on_chord(program, step, high), right, status)
               if (any(abs(right - left) > least_jump*(abs(left) + abs(right) + program%shares(step)*sizes))) return
            end do
         end do
      end if
      step = 0
   end function first_jump

   !> A node at the first timed switch in each step of the point evaluated last.
   type(cuts_t) function timed_cuts(self, program) result(cuts)
      class(switches_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp) :: before(self%n), after(self%n), column(program%steps%height), low, high
      integer :: step, which

      if (self%n == 0 .or. program%discrete) return
      do step = 1, merge(program%nodes - 1, 0, any(self%is_timed))
         call self%tape%run(on_chord(program, step, margin), before)
         call self%tape%run(on_chord(program, step, 1 - margin), after)
         which = findloc(self%is_timed .and. before /= after, .true., 1)
         if (which == 0) cycle
         call bracket(self, program, step, which, before(which), low, high)
         associate (time => program%mesh(step)%clock(1), length => program%mesh(step)%span(1), &
                    horizon => program%first_grid(size(program%first_grid)) - program%first_grid(1))
            if (min(high, 1 - high)*length <= max(time_noise*abs(time), closest*horizon)) cycle
         end associate
         column = on_chord(program, step, high)
         call cuts%add(step, high, column(:program%steps%shape%n_ode))
      end do
   end function timed_cuts

   !> The fractions of a step between which a switch leaves its first value.
   subroutine bracket(self, program, step, which, first, low, high)
      type(switches_t), intent(inout) :: self
      type(transcription_t), intent(in) :: program
      integer, intent(in) :: step, which
      real(wp), intent(in) :: first
      real(wp), intent(out) :: low, high
      real(wp) :: now(self%n)
      integer :: bisection

      low = margin
      high = 1 - margin
      do bisection = 1, bisections
         call self%tape%run(on_chord(program, step, (low + high)/2), now)
         if (now(which) == first) then
            low = (low + high)/2
         else
            high = (low + high)/2
         end if
      end do
   end subroutine bracket

   pure function on_chord(program, step, fraction) result(column)
      type(transcription_t), intent(in) :: program
      integer, intent(in) :: step
      real(wp), intent(in) :: fraction
      real(wp) :: column(program%steps%height)

      column = program%columns(:, step)
      associate (n => program%steps%shape%n_ode)
         column(:n) = (1 - fraction)*column(:n) + fraction*program%ends(:n, step)
      end associate
      call program%steps%shorten(column, fraction, fraction + 1)
   end function on_chord
end module dynowrap_shooting_switches
