!> Finds out whether the rates jump inside a step. The derivatives of a frozen step miss how such a jump moves, so an
!> iterate could pass for optimal when it is not.
module dynowrap_shooting_switches
   use dynowrap_kinds, only: wp
   use dynowrap_operations, only: op_equal, op_floor, op_less, op_less_equal, op_lookup
   use dynowrap_status, only: status_ok
   use dynowrap_tape, only: tape_t
   use dynowrap_traced_model, only: traced_model_t
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: is_in_use

   integer, parameter :: bisections = 40             !! To 1e-12 of a step, over which smooth rates barely change.
   real(wp), parameter :: margin = 1.0e-9_wp         !! Of a step. A switch at its very end is a breakpoint's.
   real(wp), parameter :: least_jump = 1.0e-5_wp     !! Relative. A smaller one is a kink, or too small to mislead.
   integer, parameter :: switching(*) = [op_less, op_less_equal, op_equal, op_floor, op_lookup]

   type, public :: switches_t
      integer, private :: n = 0
      type(tape_t), private :: tape
   contains
      procedure :: start, first_jump
   end type switches_t
contains
   subroutine start(self, model, status)
      class(switches_t), intent(out) :: self
      type(traced_model_t), intent(in) :: model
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
      call self%tape%lay_out(model%graph, pack([(k, k=1, size(is_switch))], is_switch), .false., status)
   end subroutine start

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

   !> The first step of the point evaluated last in which the rates jump, or 0.
   integer function first_jump(self, program, sizes) result(step)
      class(switches_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: sizes(:)  !! Of the states and of the cost.
      real(wp), dimension(size(sizes)) :: left, right
      real(wp) :: before(self%n), after(self%n), now(self%n), low, high
      integer :: which, bisection, status

      if (self%n > 0 .and. .not. program%discrete) then
         do step = 1, program%nodes - 1
            call self%tape%run(on_chord(program, step, margin), before)
            call self%tape%run(on_chord(program, step, 1 - margin), after)
            do which = 1, self%n
               if (before(which) == after(which)) cycle
               low = margin
               high = 1 - margin
               do bisection = 1, bisections
                  call self%tape%run(on_chord(program, step, (low + high)/2), now)
                  if (now(which) == before(which)) then
                     low = (low + high)/2
                  else
                     high = (low + high)/2
                  end if
               end do
               call program%steps%model%evaluate(on_chord(program, step, low), left, status)
               call program%steps%model%evaluate(on_chord(program, step, high), right, status)
               if (any(abs(right - left) > least_jump*(abs(left) + abs(right) + program%shares(step)*sizes))) return
            end do
         end do
      end if
      step = 0
   end function first_jump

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
