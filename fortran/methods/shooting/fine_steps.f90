!> Retraces an iterate in steps as short as its transients need, without derivatives.
!>
!> A large stiff system has fast transients after every jump of a control. They die out, so the mesh need not follow
!> them, at a price that grows with the cube of the size, provided that retracing them ends where the mesh does.
module dynowrap_fine_steps
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_lane_steps, only: scheme_radau
   use dynowrap_shooting_mesh, only: node_t, part_of
   use dynowrap_shooting_simulation, only: node_limit, shortest_part
   use dynowrap_substeps, only: halving_errors, step_growth
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: is_worth_retracing

   integer, parameter :: least_states = 16  !! With fewer, more nodes cost less than retracing does.
   real(wp), parameter :: stretch = 1.1_wp  !! A part may be so much longer than asked, rather than leave a sliver.

   !> A chain runs from a node whose states are reported or constrained up to the next such node.
   type :: chain_t
      integer :: step = 0, last = 0
      real(wp) :: from = 0, part = 1  !! Of that step.
      real(wp), allocatable :: x(:)
   end type chain_t

   type :: taken_t
      integer :: step = 0
      real(wp) :: from = 0, to = 0
      real(wp), allocatable :: column(:), ends(:)
   end type taken_t

   type, public :: fine_steps_t
      integer :: n = 0
      type(taken_t), allocatable, private :: taken(:)
   contains
      procedure :: retrace, replace_steps
   end type fine_steps_t
contains
   !> Path constraints need the mesh itself to be right everywhere.
   pure logical function is_worth_retracing(program)
      type(transcription_t), intent(in) :: program

      is_worth_retracing = program%steps%scheme == scheme_radau .and. program%steps%shape%n_ode >= least_states &
                           .and. .not. program%has_paths()
   end function is_worth_retracing

   !> For the point evaluated last. The last step of each chain gets the errors of all its steps, huge if it failed.
   subroutine retrace(self, program, allowed, errors, last_steps)
      class(fine_steps_t), intent(out) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: allowed(:)  !! In a fine step, for the states and the cost.
      real(wp), intent(out) :: errors(program%n_states + 1, program%nodes - 1)
      integer, allocatable, intent(out) :: last_steps(:)
      type(chain_t), allocatable :: chains(:)
      integer :: k, c, first

      last_steps = pack([(k, k=1, program%nodes - 1)], program%mesh(:program%nodes - 1)%closes &
                        .or. program%mesh(2:)%pin /= 0)
      allocate (chains(size(last_steps)), self%taken(8*program%nodes))
      errors = 0
      first = 1
      do c = 1, size(chains)
         chains(c) = chain_t(first, last_steps(c), x=program%columns(:program%steps%shape%n_ode, first))
         errors(size(errors, 1), last_steps(c)) = -sum(program%ends(size(errors, 1), first:last_steps(c)))
         first = last_steps(c) + 1
      end do
      do while (any(chains%step <= chains%last))
         call advance_chains(self, program, allowed, pack([(c, c=1, size(chains))], chains%step <= chains%last), &
                             chains, errors)
      end do
   end subroutine retrace

   !> Try one step in each of the active chains.
   subroutine advance_chains(self, program, allowed, active, chains, errors)
      type(fine_steps_t), intent(inout) :: self
      type(transcription_t), intent(inout) :: program
      real(wp), intent(in) :: allowed(:)
      integer, intent(in) :: active(:)
      type(chain_t), intent(inout) :: chains(:)
      real(wp), intent(inout) :: errors(:, :)
      real(wp) :: columns(program%steps%height, size(active)), to(size(active)), ratio
      real(wp), dimension(size(allowed), size(active)) :: ends, local
      integer :: i, n, cost

      n = program%steps%shape%n_ode
      cost = size(allowed)
      do i = 1, size(active)
         associate (chain => chains(active(i)))
            to(i) = merge(1.0_wp, chain%from + chain%part, chain%from + stretch*chain%part >= 1)
            columns(:, i) = program%columns(:, chain%step)
            columns(:n, i) = chain%x
            call program%steps%shorten(columns(:, i), chain%from, to(i))
            call program%steps%predict_stages(columns(:, i), chain%x)
         end associate
      end do
      call program%steps%advance(size(active), columns, ends)
      call halving_errors(program%steps, size(active), columns, ends, local)
      local(n + 1:cost - 1, :) = 0
      do i = 1, size(active)
         associate (chain => chains(active(i)))
            ratio = merge(maxval(abs(local(:, i))/allowed), huge(ratio), all_finite(local(:, i)))
            chain%part = (to(i) - chain%from)*step_growth(ratio)
            if (ratio <= 1) then
               call keep(self, taken_t(chain%step, chain%from, to(i), columns(:, i), ends(:, i)))
               chain%x = ends(:n, i) + local(:n, i)
               errors(cost, chain%last) = errors(cost, chain%last) + ends(cost, i) + local(cost, i)
               chain%from = merge(0.0_wp, to(i), to(i) == 1)
               if (to(i) == 1) chain%step = chain%step + 1
               if (chain%step > chain%last) errors(:n, chain%last) = chain%x - program%ends(:n, chain%last)
            end if
            if (chain%step <= chain%last .and. (chain%part < shortest_part .or. self%n > node_limit(program))) then
               chain%step = chain%last + 1
               errors(:, chain%last) = huge(ratio)
            end if
         end associate
      end do
   end subroutine advance_chains

   pure subroutine keep(self, taken)
      type(fine_steps_t), intent(inout) :: self
      type(taken_t), intent(in) :: taken
      type(taken_t), allocatable :: larger(:)

      if (self%n == size(self%taken)) then
         allocate (larger(2*self%n))
         larger(:self%n) = self%taken
         call move_alloc(larger, self%taken)
      end if
      self%n = self%n + 1
      self%taken(self%n) = taken
   end subroutine keep

   !> Make these the program's steps, for sampling only: it must be loaded anew before anything else.
   pure subroutine replace_steps(self, program)
      class(fine_steps_t), intent(in) :: self
      type(transcription_t), intent(inout) :: program
      type(node_t) :: nodes(self%n)
      integer :: place(program%nodes), k, i

      place = 0
      do i = 1, self%n
         place(self%taken(i)%step + 1) = place(self%taken(i)%step + 1) + 1
      end do
      do k = 2, size(place)
         place(k) = place(k) + place(k - 1)
      end do
      deallocate (program%columns, program%ends)
      allocate (program%columns(program%steps%height, self%n), program%ends(program%n_states + 1, self%n))
      do i = 1, self%n
         associate (taken => self%taken(i))
            place(taken%step) = place(taken%step) + 1
            k = place(taken%step)
            nodes(k) = part_of(program%mesh(taken%step), taken%from, taken%to)
            program%columns(:, k) = taken%column
            program%ends(:, k) = taken%ends
         end associate
      end do
      program%mesh = nodes
      program%nodes = self%n + 1
   end subroutine replace_steps
end module dynowrap_fine_steps
