!> New nodes for where a path is broken between the old ones.
module dynowrap_shooting_breaches
   use dynowrap_kinds, only: wp
   use dynowrap_shooting_iterate, only: cuts_t
   use dynowrap_shooting_mesh, only: fraction_of
   use dynowrap_shooting_sampling, only: states_within
   use dynowrap_transcription, only: transcription_t
   implicit none (type, external)
   private
   public :: cuts_at

   real(wp), parameter, public :: closest_cut = 1.0e-8_wp  !! Of a step, to its ends and to another cut.
   !> A breach that comes back has slipped between the nodes, so its interval gets ever more of them, up to a limit.
   integer, parameter :: mesh_growth = 4, most_parts = 1024

   type, public :: place_t
      integer :: interval = 0
      real(wp) :: fraction = 0  !! Of the interval.
   end type place_t
contains
   !> At the places and, after so many `slips`, evenly over their intervals and the `neighbours` on either side.
   type(cuts_t) function cuts_at(program, places, slips, neighbours) result(cuts)
      type(transcription_t), intent(inout) :: program
      type(place_t), intent(in) :: places(:)
      integer, intent(in) :: slips, neighbours
      real(wp) :: grid(size(program%first_grid)), from, to, longest
      real(wp), allocatable :: fractions(:)
      logical :: is_near(size(grid) - 1)
      integer :: k, part, parts

      grid = program%grid_of(program%mesh, program%columns)
      longest = 1.0_wp/min(mesh_growth**min(slips, bit_size(slips)/4), most_parts)
      is_near = .false.
      do k = 1, size(places)
         is_near(max(places(k)%interval - neighbours, 1):min(places(k)%interval + neighbours, size(is_near))) = .true.
      end do
      do k = 1, program%nodes - 1
         associate (node => program%mesh(k))
            if (.not. is_near(node%interval)) cycle
            if (node%opens) fractions = pack(places%fraction, places%interval == node%interval)
            from = fraction_of(node, grid)
            to = merge(1.0_wp, fraction_of(program%mesh(k + 1), grid), node%closes)
         end associate
         if (.not. to > from) cycle
         parts = nint((to - from)/longest)
         call add_in_order(cuts, k, [(fractions - from)/(to - from), (real(part, wp)/parts, part=1, parts - 1)], &
                           program%ends(:program%steps%shape%n_ode, k))
      end do
      if (cuts%n > 0) call states_within(program, cuts%steps(:cuts%n), cuts%fractions(:cuts%n), cuts%states(:, :cuts%n))
   end function cuts_at

   !> Those of the fractions that lie within the step.
   pure subroutine add_in_order(cuts, step, fractions, states)
      type(cuts_t), intent(inout) :: cuts
      integer, intent(in) :: step
      real(wp), intent(in) :: fractions(:), states(:)
      real(wp) :: latest

      latest = 0
      do
         latest = minval(fractions, fractions > latest + closest_cut)
         if (latest >= 1 - closest_cut) return
         call cuts%add(step, latest, states)
      end do
   end subroutine add_in_order
end module dynowrap_shooting_breaches
